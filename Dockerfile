# The runtime image needs only glibc, libgcc and /tmp, so a distroless "cc" image also does.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock build.rs ./
COPY .cargo/config.toml .cargo/
COPY benches/*.rs benches/
COPY docs/*.md docs/
COPY src src
RUN cargo build --release --locked && mkdir -p /empty

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /source/target/release/countersign /usr/local/bin/countersign
COPY --from=build --chown=65532:65532 /empty /var/lib/countersign
USER 65532:65532
# Countersign refuses this address until there are callers, or COUNTERSIGN_ALLOW_ANONYMOUS=true.
ENV COUNTERSIGN_LISTEN=0.0.0.0:8080
# Makes /var/lib/countersign the default state folder, which `state` can still override.
ENV XDG_STATE_HOME=/var/lib
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=5s CMD ["/usr/local/bin/countersign", "healthcheck"]
ENTRYPOINT ["/usr/local/bin/countersign"]
CMD ["serve"]
