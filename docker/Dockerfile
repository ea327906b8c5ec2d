# Nothing but statically linked programs and one trace. docker/run gathers them as the build context.
FROM scratch
COPY bin/ /bin/
COPY random-input /traces/random-input
ENV PATH=/bin
