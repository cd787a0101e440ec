# deploy/image.sh builds the static binary, and then this image around it.
FROM scratch
COPY magnalium /usr/bin/magnalium
LABEL org.opencontainers.image.title="Magnalium" org.opencontainers.image.licenses="Apache-2.0"
# It fails if no agent answers. Docker keeps the output, which leads with any problems.
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/bin/magnalium", "show", "planes"]
ENTRYPOINT ["/usr/bin/magnalium"]
CMD ["agent", "--config", "/etc/magnalium/agent.yaml"]
