# Any module that takes in_channels and out_channels can stand here.
_target_: neuralop.models.FNO
n_modes: [16, 24]
hidden_channels: 16
n_layers: 3
