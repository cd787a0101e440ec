version: "2"
linters:
  default: standard
  enable: [copyloopvar, errorlint, misspell, nilerr, unconvert, unparam, usetesting]
  settings:
    misspell:
      locale: UK
      mode: restricted
      ignore-rules: [neighbor, neighbors, marshaling, unmarshaling]
  exclusions:
    presets: [std-error-handling]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
