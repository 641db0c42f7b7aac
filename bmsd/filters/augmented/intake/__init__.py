"""From samples to windows of features. No estimate enters here."""
