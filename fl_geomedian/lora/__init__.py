"""LoRA adapters: their keys, their products and their configs."""
