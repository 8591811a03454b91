"""The kb-deepc command."""
