"""Machine code made at run time through LLVM. Nothing here knows an equation."""
