"""From folders into the store: crawling, watching and the workers that both use."""
