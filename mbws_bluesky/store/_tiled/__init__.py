"""All that follows the insides of Tiled and databroker."""
