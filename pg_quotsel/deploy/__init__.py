"""Putting the extension into a server: a real one, or a throwaway one."""
