package controllerd

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/magnalium/magnalium/cp/internal/controller"
)

// The limits on readers.
const (
	maxReaders     = 32
	httpTimeout    = 10 * time.Second
	maxHeaderBytes = 8 << 10
)

func (d *daemon) serve(ctx context.Context, l net.Listener) *http.Server {
	server := &http.Server{
		Handler: http.HandlerFunc(d.answer), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: httpTimeout, MaxHeaderBytes: maxHeaderBytes,
	}
	d.tasks.Go(func() { _ = server.Serve(netutil.LimitListener(l, maxReaders)) }) // It ends only when closed.
	return server
}

// report returns nil if the reader has gone, or the daemon is stopping.
func (d *daemon) report(ctx context.Context) *controller.Report {
	reports := make(chan *controller.Report, 1)
	d.post(ctx, func() {
		r := d.core.Report(time.Now())
		const help = "Reloads of the catalogue and the policy."
		r.Measure("reloads_total", help, float64(d.reloads), "result", "ok")
		r.Measure("reloads_total", help, float64(d.refusedReloads), "result", "refused")
		if d.reloadFailure != nil {
			r.Complain("the last reload was refused: %v", d.reloadFailure)
		}
		r.Measure("problems", "Lines at /healthz.", float64(len(r.Problems)))
		reports <- r
	})
	select {
	case r := <-reports:
		return r
	case <-ctx.Done():
		return nil
	}
}

func (d *daemon) answer(w http.ResponseWriter, request *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if request.Method != http.MethodGet && request.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "the views are read-only", http.StatusMethodNotAllowed)
		return
	}
	r := d.report(request.Context())
	switch path := request.URL.Path; {
	case r == nil:
		http.Error(w, "the controller is stopping", http.StatusServiceUnavailable)
	case path == "/healthz" && len(r.Problems) > 0:
		http.Error(w, strings.Join(r.Problems, "\n"), http.StatusServiceUnavailable)
	case path == "/healthz":
		fmt.Fprintln(w, "ok")
	case path == "/metrics":
		registry := prometheus.NewRegistry()
		registry.MustRegister(samples(r.Metrics), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP(w, request)
	case r.Views[path] != nil:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(r.Views[path]) // Only the reader's leaving can fail it.
	default:
		status := http.StatusNotFound
		if path == "/" {
			status = http.StatusOK
		}
		http.Error(w, strings.Join(append(slices.Sorted(maps.Keys(r.Views)), "/metrics", "/healthz"), "\n"), status)
	}
}

// samples is a prometheus.Collector for one scrape.
type samples []controller.Metric

func (samples) Describe(chan<- *prometheus.Desc) {}

func (s samples) Collect(ch chan<- prometheus.Metric) {
	for _, m := range s {
		kind, labels := prometheus.GaugeValue, prometheus.Labels{}
		if strings.HasSuffix(m.Name, "_total") {
			kind = prometheus.CounterValue
		}
		for pair := range slices.Chunk(m.Labels, 2) {
			labels[pair[0]] = pair[1]
		}
		// A label from a switch need not be UTF-8, and then its series is left out.
		if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("magnalium_controller_"+m.Name, m.Help, nil, labels), kind, m.Value); err == nil {
			ch <- metric
		}
	}
}
