"""Images, volumes and signals whose pixels are permuted or turned, or stay where they are."""
