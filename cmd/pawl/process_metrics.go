package main

import (
	"io"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/pawlmq/pawl/internal/monitor/metrics"
)

func init() { metrics.WriteProcess = writeProcessMetrics }

// writeProcessMetrics writes the usual go_* and process_* metrics. It does not use the default registry, which
// has etcd's metrics too.
func writeProcessMetrics(w io.Writer) {
	families, _ := processRegistry().Gather() // it returns all that it could read
	for _, family := range families {
		_, _ = expfmt.MetricFamilyToText(w, family) // w is memory
	}
}

var processRegistry = sync.OnceValue(func() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
})
