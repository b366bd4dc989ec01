"""The command on a Python whose argparse checks help texts, as 3.14's does."""

import argparse

from helpers import refusal


def test_hydras_lazy_help_does_not_stop_the_command(monkeypatch):
    container = argparse._ActionsContainer
    add_argument = container.add_argument

    def check_help(self, action):
        if action.help and not isinstance(action.help, str):
            raise ValueError("badly formed help string")

    def add_and_check(self, *arguments, **options):
        action = add_argument(self, *arguments, **options)
        self._check_help(action)
        return action

    monkeypatch.setattr(container, "_check_help", check_help, raising=False)
    monkeypatch.setattr(container, "add_argument", add_and_check)
    assert "nonsense is not a setting" in refusal("nonsense=1")
    assert argparse.ArgumentParser._check_help is check_help
