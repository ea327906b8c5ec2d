# Nothing but the programs, their libraries and one trace. docker/run gathers them as the build context.
FROM scratch
COPY root/ /
COPY random-input /traces/random-input
ENV PATH=/bin
