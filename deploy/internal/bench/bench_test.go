package bench

import (
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/nettest"
)

var must = labtest.Must

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

func TestContenders(t *testing.T) {
	// Each fault is listed with whether packets must be lost to it, and must come again.
	type outcome struct{ lost, recovered bool }
	for c, wants := range map[Contender]map[Fault]outcome{
		SDN:    {Silent: {true, true}, BlackHole: {true, false}},
		OLSR:   {Silent: {true, true}},
		FRR:    {Silent: {true, true}},
		Repair: {Silent: {true, true}, Loop: {false, true}},
	} {
		t.Run(string(c), func(t *testing.T) {
			t.Parallel()
			if err := lab.FindFRR(); c == FRR && (err != nil || os.Geteuid() != 0) {
				nettest.Skipf(t, "FRR needs root and its package: %v", err)
			}
			nettest.Isolate(t, func(t *testing.T) {
				g, err := topology.Parse("ring with a tail", "a b\nb c\nc d\nd e\ne a\nc tail\n")
				must(t, err)
				o := Options{
					Graph: g, Contenders: []Contender{c}, Trials: 1, Seed: 1, Rate: 1000, Hello: 200 * time.Millisecond, Patience: 4 * time.Second,
					Binary: labtest.Binary(t), Log: slog.New(slog.DiscardHandler),
				}
				for f := range wants {
					o.Faults = append(o.Faults, f)
				}
				report, err := Run(t.Context(), o)
				must(t, err)
				if len(report.Results) != len(wants) {
					t.Fatalf("got %+v", report)
				}
				for _, r := range report.Results {
					trial := r.Trials[0]
					if got := (outcome{trial.Lost > 0, trial.Recovered}); got != wants[r.Fault] || (r.Times == nil) == trial.Recovered {
						t.Errorf("%s: got %+v, want %+v", r.Fault, trial, wants[r.Fault])
					}
					if r.Fault == Silent && strings.Contains(trial.At, "tail") {
						t.Errorf("the bridge %s was cut", trial.At)
					}
				}
				labtest.AssertNothingLeft(t)
			})
		})
	}
}

// outage cuts the one link of a lab for a while, and returns the least and the most
// time for which it can have been cut.
func outage(t *testing.T, l *lab.Lab) (least, most time.Duration) {
	link := lab.Span{A: "r1", B: "r2"}
	before := time.Now()
	_, err := l.CutSilently(link)
	must(t, err)
	cut := time.Now()
	time.Sleep(200 * time.Millisecond) // This is the thing measured.
	least = time.Since(cut)
	_, err = l.Mend(link)
	must(t, err)
	return least, time.Since(before)
}

func TestProbeAgreesWithAKnownOutageAndWithIperf(t *testing.T) {
	iperf := nettest.Program(t, "iperf3")
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		// The agents are too slow to notice.
		l := labtest.Up(t, "line:2", lab.Settings{Hello: 5 * time.Second})
		const rate, size = 5000, 100
		to := l.Routers[1].Address.String()
		server := exec.CommandContext(t.Context(), iperf, "--server", "--one-off", "--bind", to)
		must(t, l.Do("r2", server.Start))
		t.Cleanup(func() { _ = server.Wait() }) // The client's status says whether all went well.
		received := func(port string) func() error {
			return func() error {
				sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", server.Process.Pid, port))
				if err == nil && !strings.Contains(string(sockets), ":1451 ") {
					err = errors.New("iperf3 has not opened port 5201")
				}
				return err
			}
		}
		nettest.Eventually(t, time.Minute, received("tcp"))
		var out strings.Builder
		client := exec.CommandContext(t.Context(), iperf, "--client", to, "--udp", "--json", "--time", "4", "--window", "200K", "--length", fmt.Sprint(size), "--bitrate", fmt.Sprint(rate*size*8))
		client.Stdout = &out
		must(t, l.Do("r1", client.Start))
		nettest.Eventually(t, time.Minute, received("udp"))

		stream, err := probe.Start(t.Context(), l, "r1", "r2", probe.Options{Rate: rate, Paced: true})
		must(t, err)
		must(t, stream.Flowing(t.Context(), rate))
		least, most := outage(t, l)
		must(t, stream.Steady(t.Context(), stream.Sent(), rate/10))
		result, err := stream.Stop()
		must(t, err)
		must(t, client.Wait())
		var theirs struct {
			End struct {
				Sum struct {
					Lost int `json:"lost_packets"`
				}
			}
		}
		must(t, json.Unmarshal([]byte(out.String()), &theirs))
		t.Logf("cut for %v to %v; the probe found %v and lost %d; iperf3 lost %d", least, most, result.Downtime, result.Lost, theirs.End.Sum.Lost)

		// A busy machine may hold a sender up at either edge, which only lengthens what it sees.
		const stall = 100 * time.Millisecond
		if result.Downtime < least || result.Downtime > most+stall {
			t.Errorf("the downtime is %v, and the cut lasted from %v to %v", result.Downtime, least, most)
		}
		if off := result.Lost - theirs.End.Sum.Lost; max(off, -off) > packets(stall, rate) {
			t.Errorf("the probe lost %d packets, and iperf3 %d", result.Lost, theirs.End.Sum.Lost)
		}
	})
}

func TestReport(t *testing.T) {
	trials := []Trial{{DowntimeMS: 5000, Lost: 7}}
	for ms := 20.0; ms > 0; ms-- {
		trials = append(trials, Trial{DowntimeMS: ms, Recovered: true, Lost: 1, LostOnReturn: 2, Planes: map[bool]Overlap{true: Apart, false: Shared}[ms <= 3]})
	}
	r := summarise(Repair, Carrier, trials)
	if *r.Times != (Times{Count: 20, Mean: 10.5, Median: 10.5, P95: 19, Worst: 20}) || r.Unrecovered != 1 || r.Lost != 27 || r.LostOnReturn != 40 {
		t.Errorf("got %+v and %+v", r, r.Times)
	}
	report := Report{Results: []Result{r, summarise(SDN, Loop, trials[:1])}}
	var table strings.Builder
	must(t, report.WriteTable(&table))
	for _, want := range []string{"Magnalium 21 10.50 10.50 19.00 20.00 1 27 40", "avoids the link 3 2.00", "share it 17 12.00", "SDN alone 1 - - - - 1 7 0"} {
		if !strings.Contains(strings.Join(strings.Fields(table.String()), " "), want) {
			t.Errorf("%q is missing from\n%s", want, &table)
		}
	}
	dots := 0
	for svg := xml.NewDecoder(strings.NewReader(report.Plot())); ; {
		token, err := svg.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if e, ok := token.(xml.StartElement); ok && e.Name.Local == "circle" {
			dots++
		}
	}
	if dots != 22 {
		t.Errorf("the plot has %d dots for 22 trials", dots)
	}
}
