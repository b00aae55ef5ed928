package metrics

import (
	"bytes"
	"fmt"
	"strings"
)

// contentType names Prometheus's text format.
const contentType = "text/plain; version=0.0.4; charset=utf-8"

// A page is the answer to one scrape. All the series of a metric must be written
// before the next metric is begun.
type page struct{ bytes.Buffer }

// A reporter writes one series of a metric. Its label values must be UTF-8.
type reporter func(value int64, labelValues ...string)

func (p *page) gauge(name, help string, labels ...string) reporter {
	return p.metric(name, "gauge", help, labels)
}

func (p *page) counter(name, help string, labels ...string) reporter {
	return p.metric(name, "counter", help, labels)
}

func (p *page) metric(name, kind, help string, labels []string) reporter {
	p.begin(name, kind, help)
	return func(value int64, labelValues ...string) { p.sample(name, value, labels, labelValues) }
}

func (p *page) begin(name, kind, help string) {
	fmt.Fprintf(p, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (p *page) sample(name string, value any, labels, labelValues []string) {
	p.WriteString(name)
	separator := '{'
	for i, label := range labels {
		fmt.Fprintf(p, `%c%s="%s"`, separator, label, labelEscaper.Replace(labelValues[i]))
		separator = ','
	}
	if len(labels) > 0 {
		p.WriteByte('}')
	}
	fmt.Fprintf(p, " %v\n", value)
}
