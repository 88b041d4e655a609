"""What is to be forgotten, and the one leak detector that training, discovery, templates and the verdict share."""
