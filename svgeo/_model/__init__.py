"""Statistics on arrays. No pandas and no geometry."""
