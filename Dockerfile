# One image for the operator, the broker and the client. It holds the program, the libraries that
# it links and the public certificate authorities; there is no shell.

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package lofleet \
    && install -D target/release/lofleet /image/usr/local/bin/lofleet
RUN ldd /image/usr/local/bin/lofleet | grep -o '/[^ ]*' | xargs cp -L --parents -t /image \
    && cp -L --parents -t /image /etc/ssl/certs/ca-certificates.crt \
    && install -d -m 1777 /image/tmp \
    && install -d /home-image/data

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /home-image /
ENV PATH=/usr/local/bin HOME=/data
# A number, because Kubernetes cannot tell that a name is not root.
USER 65532:65532
EXPOSE 3012 3013
ENTRYPOINT ["/usr/local/bin/lofleet"]
CMD ["--help"]
