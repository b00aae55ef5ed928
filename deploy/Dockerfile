# From the top of a clone: docker build -f deploy/Dockerfile -t pawl .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=docker
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath \
      -ldflags "-s -w -X github.com/pawlmq/pawl/internal/cli.version=$VERSION" -o /out/pawl ./cmd/pawl \
    && mkdir /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/pawl /usr/local/bin/pawl
# A new volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV PATH=/usr/local/bin PAWL_DATA=/data PAWL_HTTP=0.0.0.0:9080
VOLUME /data
EXPOSE 9092 9080
ENTRYPOINT ["pawl"]
CMD ["serve", "--default-listen", "0.0.0.0:9092"]
