scrape_configs:
  - job_name: magnalium
    scrape_interval: 5s
    file_sd_configs:
      - files: [targets.json]
