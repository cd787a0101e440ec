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

	"golang.org/x/sys/unix"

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
					Graph: g, Contenders: []Contender{c}, Trials: 1, Seed: 1, Rate: 1000, Hello: 500 * time.Millisecond, Patience: 15 * time.Second,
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

// watchStalls returns a function that ends the watch, and gives the longest time for which
// this process was held up.
func watchStalls() func() time.Duration {
	result := make(chan time.Duration)
	go func() {
		var longest time.Duration
		for last := time.Now(); ; {
			<-time.After(time.Millisecond)
			now := time.Now()
			longest, last = max(longest, now.Sub(last)), now
			select {
			case result <- longest:
				return
			default:
			}
		}
	}()
	return func() time.Duration { return <-result }
}

// stall is how long a sender may be held up at the edges of a cut, which changes what it sees.
const stall = 100 * time.Millisecond

func TestProbeAgreesWithAKnownOutageAndWithIperf(t *testing.T) {
	iperf := nettest.Program(t, "iperf3")
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		// The agents are too slow to notice.
		l := labtest.Up(t, "line:2", lab.Settings{Hello: 5 * time.Second})
		nettest.Eventually(t, 2*time.Minute, func() error {
			held, err := compareWithIperf(t, l, iperf)
			// Only a measurement that the machine is seen to have spoilt is made again.
			if err != nil && held < stall/2 {
				t.Fatal(err)
			}
			return err
		})
	})
}

// compareWithIperf measures one outage. It returns the longest stall meanwhile, and any disagreement.
func compareWithIperf(t *testing.T, l *lab.Lab, iperf string) (held time.Duration, err error) {
	// At a tenth of the probe's rate, the socket of iperf3's server holds a second's packets.
	const rate, fewer, size = 5000, 10, 100
	to := l.Routers[1].Address.String()
	server := exec.CommandContext(t.Context(), iperf, "--server", "--one-off", "--bind", to)
	must(t, l.Do("r2", server.Start))
	received := func(port string) func() error {
		return func() error {
			sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", server.Process.Pid, port))
			// Only a socket that listens has no far end.
			if err == nil && !strings.Contains(string(sockets), map[string]string{"tcp": ":1451 00000000:0000 ", "udp": ":1451 "}[port]) {
				err = errors.New("iperf3 has not opened port 5201")
			}
			return err
		}
	}
	nettest.Eventually(t, time.Minute, received("tcp"))
	var out strings.Builder
	client := exec.CommandContext(t.Context(), iperf, "--client", to, "--udp", "--json", "--time", "4", "--window", "200K", "--length", fmt.Sprint(size), "--bitrate", fmt.Sprint(rate/fewer*size*8))
	client.Stdout = &out
	stalls := watchStalls()
	must(t, l.Do("r1", client.Start))
	_ = unix.Setpriority(unix.PRIO_PROCESS, client.Process.Pid, -20) // Like the probe, it goes first where that is allowed.
	nettest.Eventually(t, time.Minute, received("udp"))

	stream, err := probe.Start(t.Context(), l, "r1", "r2", probe.Options{Rate: rate, Paced: true})
	must(t, err)
	must(t, stream.Flowing(t.Context(), rate))
	least, most := outage(t, l)
	must(t, stream.Steady(t.Context(), stream.Sent(), rate/10))
	held = stalls()
	result, err := stream.Stop()
	must(t, errors.Join(err, client.Wait()))
	_ = server.Wait() // The client's status says whether all went well.
	var theirs struct {
		End struct {
			Sum struct {
				Lost int `json:"lost_packets"`
			}
		}
	}
	must(t, json.Unmarshal([]byte(out.String()), &theirs))
	lost := fewer * theirs.End.Sum.Lost
	found := fmt.Sprintf("cut for %v to %v, with stalls of up to %v; the probe found %v and lost %d; at its rate iperf3 lost %d", least, most, held, result.Downtime, result.Lost, lost)
	t.Log(found)
	if off := result.Lost - lost; result.Downtime < least || result.Downtime > most+stall || max(off, -off) > packets(stall, rate) {
		return held, errors.New(found)
	}
	return held, nil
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
