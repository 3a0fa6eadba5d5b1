"""The same outputs, sooner and in less memory."""
