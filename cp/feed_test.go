package cp

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/unixsock"
)

const feedPatience = 30 * time.Second

// A feedSink writes each update down as one line.
type feedSink struct {
	mu      sync.Mutex
	updates []string
	rules   []fib.Rule
	status  *Status
}

func (s *feedSink) Update(u fib.Update) {
	var parts []string
	if u.Replace {
		parts = append(parts, "replace")
	}
	for _, k := range u.Delete {
		parts = append(parts, "- "+showFeedKey(k))
	}
	for _, r := range u.Set {
		parts = append(parts, "+ "+showFeedKey(r.Key)+showFeedAction(r.Action))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.updates, s.rules = append(s.updates, strings.Join(parts, "; ")), append(s.rules, u.Set...)
}

func (s *feedSink) Status(status Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status = &status
}

func (s *feedSink) snapshot() ([]string, *Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.updates), s.status
}

func showFeedKey(k fib.Key) string {
	if k.Priority == 0 {
		return k.String()
	}
	return fmt.Sprint(k.Match, " priority ", k.Priority)
}

func showFeedAction(a fib.Action) string {
	s := [...]string{fib.Drop: " drop", fib.Deliver: " deliver", fib.Unmodelled: " ?"}[a.Kind]
	for _, h := range a.NextHops {
		s += " (" + string(h.Neighbor) + h.IfName
		if h.Gateway.IsValid() {
			s += "@" + h.Gateway.String()
		}
		s += ")"
	}
	return s
}

func feedText(text string) (sink *feedSink, replies []string, status Status) {
	sink = &feedSink{}
	status = readFeed(strings.NewReader(text), sink, Status{}, func(line string) { replies = append(replies, line) })
	return sink, replies, status
}

func TestFeedLines(t *testing.T) {
	for _, c := range []struct{ in, updates, replies string }{
		{"+ 10.36.149.229/6 b", "+ 8.0.0.0/6 (b)", ""},
		{"\ufeff  +\t::1\u00a0deliver  # here\r\n\r\n# only", "+ ::1/128 deliver", ""},
		{"+ 10.0.0.0/8 priority 7 sport 1-9 dport 22 proto tcp src 1.2.3.4/8 drop", "+ 10.0.0.0/8 src 1.0.0.0/8 proto tcp dport 22 sport 1-9 priority 7 drop", ""},
		{"+ ::/0 to drop dev e1 via fe80::1 via 10.0.0.1 dev e2 dev e3 to drop", "+ ::/0 (drop) (e1@fe80::1) (e2@10.0.0.1) (e3)", ""},
		{"+ ::1 a\n- ::1\n- ::2\n+ ::2 b", "- ::1/128; + ::2/128 (b)", ""},
		{"+ ::1 a\nsync\n+ ::2 b", "+ ::1/128 (a)|+ ::2/128 (b)", "ok"},
		{"+ ::1 a\nbegin\n- ::3\n+ ::2 b\ncommit", "- ::3/128; + ::1/128 (a); + ::2/128 (b)", ""},
		{"+ ::1 a\nreplace\n+ ::2 b\n+ ::3 b\ncommit\n- ::3", "replace; + ::2/128 (b)", ""},
		{"replace\ncommit", "replace", ""},
		{"replace\n+ ::2 b\n+ oops b\n+ ::3 b\ncommit\n+ ::4 b", "+ ::4/128 (b)", "error 3|error 5"},
		{"begin now\n+ ::2 b\ncommit", "", "error 1|error 3"},
		{"begin\n+ ::2 b\nbegin\nsync\ncommit", "", "error 3|error 4|error 5"},
		{"+ ::1 a\nbegin\n+ ::2 b", "+ ::1/128 (a)", "error 2"},
		{"begin\n+ ::1 tos 4 proto udp priority 9 b\ncommit", "+ ::1/128 proto udp priority 9 ?", "error 2"},
		{"+ ::1 proto tcp not dport 22 b", "+ ::1/128 proto tcp ?", "error 1"},
		{"+ ::1 fragment priority 5 b", "+ ::1/128 priority 5 ?", "error 1"},
		{"+ ::1 via ::2 mpls 5", "+ ::1/128 ?", "error 1"},
		{"+ ::1 drop loudly", "+ ::1/128 ?", "error 1"},
		{"+ ::1 " + strings.Repeat("x", 3*feedBuffer) + "\n+ ::2 b", "+ ::2/128 (b)", "error 1"},
	} {
		sink, replies, status := feedText(c.in + "\n")
		for i := range replies {
			replies[i], _, _ = strings.Cut(replies[i], ":")
		}
		updates, replied := strings.Join(sink.updates, "|"), strings.Join(replies, "|")
		if updates != c.updates || replied != c.replies || (status.Problem != "") != strings.Contains(replied, "error") {
			t.Errorf("%.80q gave %q, replied %q, %+v", c.in, updates, replied, status)
		}
	}
}

func TestFeedRefusesBadLines(t *testing.T) {
	hops := "+ ::1"
	for i := range fib.MaxNextHops + 1 {
		hops += fmt.Sprint(" to r", i)
	}
	for line, cause := range map[string]string{
		"+::1 b\n":                     "a line starts with",
		"commit\n":                     "without begin",
		"+\n":                          "prefix is missing",
		"+ ::1\n":                      "action is missing",
		"+ ::1/129 b\n":                "not an IPv4 or IPv6 prefix",
		"+ ::1 src 1.0.0.0/8 b\n":      "same family",
		"+ ::1 dport 22 b\n":           "ports need",
		"+ ::1 proto 1 sport 2 b\n":    "ports need",
		"+ ::1 proto 6 proto 17 b\n":   "twice",
		"+ ::1 priority 65536 b\n":     "not a priority",
		"+ ::1 priority\n":             "needs a value",
		"+ ::1 dev e1 via\n":           "via needs a value",
		"+ ::1 via fe80::1%e1\n":       "without a zone",
		"+ ::1 dev a-very-long-name\n": "not an interface",
		"+ ::1 b\x1b\n":                "unprintable",
		"+ ::1 \xff\n":                 "not UTF-8",
		"- ::1 b\n":                    "may follow -",
		"+ ::1 b":                      "no line end",
		hops + "\n":                    "more than 64 next hops",
	} {
		sink, replies, status := feedText(line)
		if len(sink.updates) > 0 || len(replies) != 1 || !strings.Contains(replies[0], cause) || !strings.Contains(status.Problem, cause) {
			t.Errorf("%.80q gave %q, replied %q, %+v", line, sink.updates, replies, status)
		}
	}
}

func TestFeedForgetsAProblemOnACleanReplace(t *testing.T) {
	if _, _, status := feedText("oops\nreplace\n+ ::1 b\ncommit\n"); status != (Status{Ready: true}) {
		t.Errorf("%+v", status)
	}
}

func TestFeedBoundsABatch(t *testing.T) {
	r := &feedReader{open: &feedBatch{changes: make([]feedChange, fib.MaxRules-1)}}
	for i, wantErr := range []bool{false, true} {
		if err := r.apply("+", []string{fmt.Sprint("::", i), "b"}); (err != nil) != wantErr {
			t.Errorf("rule %d: %v", fib.MaxRules+i, err)
		}
	}
}

func TestFeedExampleInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../docs/feed.md")
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := strings.Cut(string(manual), "<<'END'\n")
	example, _, _ = strings.Cut(example, "END\n")
	if sink, replies, _ := feedText(example); len(sink.rules) == 0 || !slices.Equal(replies, []string{"ok"}) {
		t.Errorf("gave %q, replied %q", sink.updates, replies)
	}
}

func FuzzFeed(f *testing.F) {
	f.Add("replace\n+ 10.0.0.1/8 src 1.0.0.0/8 proto tcp dport 1-2 dev e via ::1 to b\ncommit\n- ::1 priority 4\nsync\n")
	f.Add("+ ::/0 tos 4 priority 1 drop\n")
	f.Fuzz(func(t *testing.T, text string) {
		sink, replies, _ := feedText(text)
		for _, r := range sink.rules {
			ports := r.DPort != headerspace.Ports{} || r.SPort != headerspace.Ports{}
			if !r.Dst.IsValid() || r.Dst != r.Dst.Masked() || r.Src != r.Src.Masked() || ports && !r.Proto.HasPorts() ||
				r.Src.IsValid() && r.Src.Addr().Is4() != r.Dst.Addr().Is4() || (r.Kind == fib.Forward) != (len(r.NextHops) > 0) {
				t.Errorf("bad rule %+v", r)
			}
		}
		for _, line := range replies {
			if strings.ContainsAny(line, "\n\r\x1b") {
				t.Errorf("unsafe reply %q", line)
			}
		}
	})
}

// runFeed returns once the feed listens. Stop waits for Run to return.
func runFeed(t *testing.T, path string) (sink *feedSink, stop func()) {
	t.Helper()
	sink = &feedSink{}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := (Feed{Path: path}).Run(ctx, sink); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	nettest.Eventually(t, feedPatience, func() error {
		if _, status := sink.snapshot(); status == nil {
			return os.ErrNotExist
		}
		return nil
	})
	return sink, stop
}

func dialFeed(t *testing.T, path, text string) net.Conn {
	t.Helper()
	conn, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(feedPatience))
	// Even an empty write fails if the feed has already refused the client.
	if text == "" {
		return conn
	}
	if _, err := io.WriteString(conn, text); err != nil {
		t.Fatal(err)
	}
	return conn
}

func syncFeed(t *testing.T, conn net.Conn) {
	t.Helper()
	_, _ = io.WriteString(conn, "sync\n")
	if line, err := bufio.NewReader(conn).ReadString('\n'); line != "ok\n" {
		t.Fatalf("sync gave %q, %v", line, err)
	}
}

func TestFeedConnectionsTakeOverInOrder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "s")
	sink, stop := runFeed(t, path)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("socket %v, %v", info, err)
	}
	if updates, status := sink.snapshot(); len(updates) > 0 || status.Ready {
		t.Errorf("before any client: %q, %+v", updates, status)
	}
	old := dialFeed(t, path, "+ ::1 a\n")
	_ = dialFeed(t, path, "+ ::2 a\n").Close()
	syncFeed(t, dialFeed(t, path, "- ::1\n"))
	if _, err := io.ReadAll(old); err != nil {
		t.Errorf("the old connection was not closed: %v", err)
	}
	stop()
	if updates, status := sink.snapshot(); strings.Join(updates, "|") != "+ ::1/128 (a)|+ ::2/128 (a)|- ::1/128" || !status.Ready {
		t.Errorf("%q, %+v", updates, status)
	}
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket was left behind")
	}
}

func TestFeedOutlastsAClientThatNeverReads(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	sink, _ := runFeed(t, path)
	dialFeed(t, path, strings.Repeat("a-bad-line\n", 50_000)+"+ ::1 a\n")
	syncFeed(t, dialFeed(t, path, ""))
	if updates, _ := sink.snapshot(); len(updates) != 1 {
		t.Errorf("%q", updates)
	}
}

func TestFeedReplacesOnlyAStaleSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	stale, err := unixsock.Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	stale.SetUnlinkOnClose(false)
	_ = stale.Close()
	runFeed(t, path)
	plane := dialFeed(t, path, "")

	file := path + ".txt"
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for taken, cause := range map[string]string{path: "listening", file: "not a socket", strings.Repeat("x", 200): "107"} {
		if err := (Feed{Path: taken}).Run(t.Context(), &feedSink{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", taken, err)
		}
	}
	syncFeed(t, plane)
}

func TestFeedChecksWhoConnectsToAnAbstractSocket(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		runFeed(t, "@feed")
		plane := dialFeed(t, "@feed", "")
		syncFeed(t, plane)

		// The raw call changes this thread alone, which ends with the test.
		runtime.LockOSThread()
		const unchanged, nobody = ^uintptr(0), 65534
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, nobody, unchanged); errno != 0 {
			t.Logf("there is no second user to be refused: %v", errno)
			return
		}
		if got, _ := io.ReadAll(dialFeed(t, "@feed", "")); !strings.HasPrefix(string(got), "error 0:") {
			t.Errorf("another user was told %q", got)
		}
		syncFeed(t, plane)
	})
}
