package suite

import (
	"fmt"
	"strings"
)

// The sizes of an event's value.
const usualBytes, tenfoldBytes = 130, 1300

const franzGo = ""

var clientNames = map[string]string{franzGo: "franz-go", Java: "Java", Librdkafka: "librdkafka"}

// clientEvents is events through any client. A tool sends mb megabytes of them, and a consumer reads that many.
func clientEvents(client, codec string, recordBytes, mb int) Load {
	l := events(codec).through(client).holding(mb)
	l.RecordBytes = recordBytes
	return l
}

func (l Load) overTLS() Load {
	l.TLS = true
	return l
}

func clientJob(label, workload, kind string, l Load) job {
	client := clientNames[l.Client]
	suffix := fmt.Sprintf("%s-%s-%dB", kind, strings.ToLower(client), l.RecordBytes)
	return newJob(fmt.Sprintf("%s, %s, %d B", label, client, l.RecordBytes), "records", workload, suffix, l)
}

// codecJobs give each codec both sizes. The broker's section has franz-go with lz4 and zstd.
func codecJobs() jobGroup {
	g := jobGroup{title: "Producing with each codec"}
	for _, l := range []Load{
		clientEvents(Java, "none", usualBytes, 0), clientEvents(Librdkafka, "none", tenfoldBytes, 200),
		clientEvents(franzGo, "gzip", usualBytes, 0), clientEvents(Java, "gzip", tenfoldBytes, 0),
		clientEvents(Librdkafka, "snappy", usualBytes, 60), clientEvents(franzGo, "snappy", tenfoldBytes, 0),
		clientEvents(Java, "lz4", usualBytes, 0), clientEvents(Librdkafka, "lz4", tenfoldBytes, 200),
		clientEvents(Librdkafka, "zstd", usualBytes, 60), clientEvents(Java, "zstd", tenfoldBytes, 0),
	} {
		g.jobs = append(g.jobs, clientJob(l.Codec, "send", l.Codec, l).withFsyncs())
	}
	return g
}

func tlsJobs() jobGroup {
	produce := func(l Load) job { return clientJob("Produce", "send", "tls", l.overTLS()).withFsyncs() }
	consume := func(l Load) job { return clientJob("Consume", "receive", "tls", l.overTLS()) }
	return jobGroup{title: "Over TLS", jobs: []job{
		produce(clientEvents(Java, "none", tenfoldBytes, 0)),
		produce(clientEvents(Librdkafka, "none", usualBytes, 60)),
		produce(clientEvents(franzGo, "none", usualBytes, 0)),
		consume(clientEvents(Java, "none", usualBytes, 60)),
		consume(clientEvents(Librdkafka, "none", tenfoldBytes, 200)),
		consume(clientEvents(franzGo, "none", tenfoldBytes, 200)),
	}}
}
