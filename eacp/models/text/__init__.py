"""Text models: texts into token ids, and token ids into logits."""
