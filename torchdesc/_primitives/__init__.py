"""The costly operations, each defined once in plain PyTorch, with static shapes and no waits for the device."""
