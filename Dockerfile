# The default image is for the operator, the device plugin, the broker and the client. It holds the
# program, the libraries that it links and the public certificate authorities; there is no shell.
#
# `--target gateway` builds the gateway's, which alone holds Python, Reticulum, Git and Radicle.

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package lofleet \
    && install -D target/release/lofleet /image/usr/local/bin/lofleet \
    && install -D -m 644 -t /image/usr/share/doc/lofleet LICENSE-* \
    && tests/tools/package notices "$(rustc --print host-tuple)" \
        >/image/usr/share/doc/lofleet/THIRD-PARTY-LICENSES
RUN ldd /image/usr/local/bin/lofleet | grep -o '/[^ ]*' | xargs cp -L --parents -t /image \
    && cp -L --parents -t /image /etc/ssl/certs/ca-certificates.crt \
    && install -d -m 1777 /image/tmp \
    && install -d /home-image/data

FROM rust:1.95-bookworm AS radicle
RUN --mount=type=cache,target=/usr/local/cargo/registry,id=radicle \
    CARGO_TARGET_DIR=/build cargo install --locked --root /radicle \
        radicle-node@0.21.1 radicle-cli@0.23.0 radicle-remote-helper@0.18.1

FROM python:3.12-slim-bookworm AS gateway
RUN apt-get update && apt-get install -y --no-install-recommends git && rm -rf /var/lib/apt/lists/*
COPY --from=radicle /radicle/bin/ /usr/local/bin/
COPY gateway/requirements.txt /usr/share/doc/lofleet/
# Reticulum's licence must go with it. The package has the text only at the top of its sources.
RUN pip install --no-cache-dir --only-binary :all: -r /usr/share/doc/lofleet/requirements.txt \
    && install -d /usr/share/doc/reticulum \
    && sed -n '1,/^$/s/^# \?//p' /usr/local/lib/python3*/site-packages/RNS/Reticulum.py \
        >/usr/share/doc/reticulum/LICENSE \
    && grep -q '^Reticulum License' /usr/share/doc/reticulum/LICENSE \
    && install -d -o 65532 -g 65532 /data
COPY --from=build /image/usr/local/bin/lofleet /usr/local/bin/
COPY --from=build /image/usr/share/doc/lofleet /usr/share/doc/lofleet
ENV HOME=/data
USER 65532:65532
EXPOSE 3015 4242
ENTRYPOINT ["/usr/local/bin/lofleet"]
CMD ["gateway", "--help"]

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /home-image /
ENV PATH=/usr/local/bin HOME=/data
# A number, because Kubernetes cannot tell that a name is not root.
USER 65532:65532
EXPOSE 3012 3013
ENTRYPOINT ["/usr/local/bin/lofleet"]
CMD ["--help"]
