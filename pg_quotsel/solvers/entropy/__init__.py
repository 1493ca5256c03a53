"""The maximum-entropy fit, by Newton's method on the dual."""
