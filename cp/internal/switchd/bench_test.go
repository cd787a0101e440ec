package switchd_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// BenchmarkIdle measures the real program with four live links, keep-alives every
// 300 ms and 1,000 flows. It needs root; give it -benchtime 1x.
func BenchmarkIdle(b *testing.B) {
	const span = 20 * time.Second
	program := os.Getenv("MAGNALIUM_TEST_BINARY")
	if program == "" {
		program = filepath.Join(b.TempDir(), "magnalium")
		must(b, exec.Command("env", "CGO_ENABLED=0", "go", "build", "-o", program, "../../../cmd/magnalium").Run())
	}
	r, far := newRouter(b), newRouter(b)
	for i := range 4 {
		r.wire(fmt.Sprint("eth", i+1), far)
	}
	options := sdn.SwitchOptions{Name: "a", Interfaces: []string{"eth*"}, Controller: controller, Address: controller.Addr(), Listen: listen, Hello: 300 * time.Millisecond}
	s := r.spawn(r.command(append([]string{program, "switch"}, options.Args()...)...))
	far.start(sdn.SwitchOptions{Name: "b", Controller: controller, Hello: options.Hello})
	r.await(ofctl("show"), "eth4")
	add := r.command("ovs-ofctl", "-O", "OpenFlow13", "add-flows", "tcp:"+listen.String(), "-")
	flows := ""
	for i := range 1000 {
		flows += fmt.Sprintf("ip,nw_dst=%s,actions=output:1\n", rtnltest.Host(i))
	}
	add.Stdin = strings.NewReader(flows)
	must(b, add.Run())

	proc, err := procfs.NewProc(s.Process.Pid)
	must(b, err)
	before, err := proc.Stat()
	must(b, err)
	time.Sleep(span)
	after, err := proc.Stat()
	must(b, err)
	b.ReportMetric(float64(after.ResidentMemory())/1e6, "MB-resident")
	b.ReportMetric(100*(after.CPUTime()-before.CPUTime())/span.Seconds(), "%-of-a-core")
}

// BenchmarkForwarding compares the small UDP packets that a router forwards each second
// with and without a switch that has a table-miss flow. It needs root; give it -benchtime 1x.
func BenchmarkForwarding(b *testing.B) {
	from, r, to := newRouter(b), newRouter(b), newRouter(b)
	for i, end := range []router{from, to} {
		name := fmt.Sprint("eth", i+1)
		r.wire(name, end)
		r.run(fmt.Sprintf("ip address add 10.0.%d.1/24 dev %s", i, name), "sysctl -w net.ipv4.ip_forward=1")
		end.run(fmt.Sprintf("ip address add 10.0.%d.2/24 dev %s", i, name), fmt.Sprintf("ip route add default via 10.0.%d.1", i))
	}
	to.spawn(to.command("iperf3", "--server", "--forceflush")).await("listening")
	rate := func() float64 {
		var report struct {
			End struct{ Sum struct{ Packets float64 } }
		}
		must(b, json.Unmarshal([]byte(from.run("iperf3 --client 10.0.1.2 --udp --bitrate 0 --length 64 --time 1 --json")), &report))
		return report.End.Sum.Packets
	}
	var ratios []float64
	for range 15 {
		plain := rate()
		s := r.start(sdn.SwitchOptions{Name: "a", Controller: controller, Listen: listen})
		r.await(ofctl("show"), "eth2")
		r.run(ofctl("add-flow", "priority=0,actions=CONTROLLER"))
		ratios = append(ratios, rate()/plain)
		must(b, s.stop(syscall.SIGTERM))
	}
	slices.Sort(ratios)
	b.ReportMetric(100*ratios[len(ratios)/2], "%-of-plain")
}
