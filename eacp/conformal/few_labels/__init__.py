"""What a few labels of the shifted rows buy: audits, certificates, and a limit on errors."""
