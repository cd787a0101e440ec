package switchd_test

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// envOptions turns the test program into a switch with these options, in JSON.
const envOptions = "MAGNALIUM_TEST_SWITCH"

func TestMain(m *testing.M) {
	text := os.Getenv(envOptions)
	if text == "" {
		m.Run()
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	var o sdn.SwitchOptions
	err := json.Unmarshal([]byte(text), &o)
	if err == nil {
		err = sdn.RunSwitch(ctx, o, reload, slog.Default())
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

var (
	must       = rtnltest.Must
	controller = netip.MustParseAddrPort("10.255.0.1:6653")
	listen     = netip.MustParseAddrPort("127.0.0.1:6654")
)

// A router is a network namespace, named by a process in it.
type router struct {
	t   testing.TB
	pid string
}

// isolated runs a test on a router that is the test's own namespace.
func isolated(t *testing.T, body func(*testing.T, router)) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) { body(t, router{t, strconv.Itoa(os.Getpid())}) })
}

func newRouter(t testing.TB) router {
	holder := exec.Command("sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if err := holder.Start(); err != nil {
		nettest.Skipf(t, "needs network namespaces: %v", err)
	}
	t.Cleanup(func() { _, _ = holder.Process.Kill(), holder.Wait() })
	r := router{t, strconv.Itoa(holder.Process.Pid)}
	r.run("ip link set lo up")
	return r
}

func (r router) command(argv ...string) *exec.Cmd {
	return exec.Command(nettest.Program(r.t, "nsenter"), append([]string{"-t", r.pid, "-n", nettest.Program(r.t, argv[0])}, argv[1:]...)...)
}

// try runs a command whose words have spaces between, and returns its output.
func (r router) try(line string) (string, error) {
	out, err := r.command(strings.Fields(line)...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", line, err, out)
	}
	return string(out), err
}

func (r router) run(lines ...string) (out string) {
	r.t.Helper()
	for _, line := range lines {
		var err error
		out, err = r.try(line)
		must(r.t, err)
	}
	return out
}

// await waits until a command's output has a pattern.
func (r router) await(line, pattern string) {
	r.t.Helper()
	awaitText(r.t, pattern, func() string { out, _ := r.try(line); return out })
}

func awaitText(t testing.TB, pattern string, text func() string) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		if got := text(); !regexp.MustCompile("(?s)" + pattern).MatchString(got) {
			return fmt.Errorf("no %q in:\n%s", pattern, got)
		}
		return nil
	})
}

// wire joins two routers by interfaces of one name.
func (r router) wire(name string, other router) {
	r.run(fmt.Sprintf("ip link add %s up type veth peer %s netns %s", name, name, other.pid))
	other.run("ip link set " + name + " up")
}

// A process runs until the test ends. Its log is shown on failure, and a stack trace in it is one.
type process struct {
	*exec.Cmd
	t       testing.TB
	logFile string
}

func (r router) spawn(cmd *exec.Cmd) process {
	log, err := os.CreateTemp(r.t.TempDir(), "log")
	must(r.t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	must(r.t, cmd.Start())
	p := process{cmd, r.t, log.Name()}
	r.t.Cleanup(func() {
		_ = p.stop(syscall.SIGKILL) // It may have ended.
		if r.t.Failed() || strings.Contains(p.log(), "goroutine ") {
			r.t.Errorf("%v:\n%s", cmd.Args[4:], p.log())
		}
	})
	return p
}

func (p process) stop(s syscall.Signal) error {
	_ = p.Process.Signal(s) // Wait tells the rest.
	return p.Wait()
}

func (p process) log() string {
	b, _ := os.ReadFile(p.logFile)
	return string(b)
}

func (p process) await(pattern string) {
	p.t.Helper()
	awaitText(p.t, pattern, p.log)
}

func (r router) start(o sdn.SwitchOptions) process {
	o.Interfaces = []string{"eth*"}
	text, err := json.Marshal(o)
	must(r.t, err)
	program, err := os.Executable()
	must(r.t, err)
	cmd := r.command(program)
	cmd.Env = append(os.Environ(), envOptions+"="+string(text))
	return r.spawn(cmd)
}

// An agent is the far end of a feed.
type agent struct {
	t      testing.TB
	stop   func()
	mu     sync.Mutex
	rules  map[fib.Key]fib.Action
	status cp.Status
	// emptied is whether a FIB with rules was ever replaced by one with none.
	emptied bool
}

func newAgent(t testing.TB, path string) *agent {
	ctx, cancel := context.WithCancel(t.Context())
	a, done := &agent{t: t, rules: map[fib.Key]fib.Action{}}, make(chan error)
	go func() { done <- cp.Feed{Path: path}.Run(ctx, a) }()
	a.stop = sync.OnceFunc(func() { cancel(); must(t, <-done) })
	t.Cleanup(a.stop)
	return a
}

func (a *agent) Update(u fib.Update) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if u.Replace {
		a.emptied = a.emptied || len(a.rules) > 0 && len(u.Set) == 0
		clear(a.rules)
	}
	for _, key := range u.Delete {
		delete(a.rules, key)
	}
	for _, rule := range u.Set {
		a.rules[rule.Key] = rule.Action
	}
}

func (a *agent) Status(s cp.Status) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.status = s
}

// await waits for exactly these rules, in order, and a plane that is ready and has no problem.
func (a *agent) await(want ...string) {
	a.t.Helper()
	nettest.Eventually(a.t, rtnltest.Patience, func() error {
		a.mu.Lock()
		defer a.mu.Unlock()
		var got []string
		for key, action := range a.rules {
			to := map[fib.Kind]string{fib.Drop: "drop", fib.Deliver: "deliver"}[action.Kind]
			for _, hop := range action.NextHops {
				to += hop.IfName
			}
			got = append(got, fmt.Sprint(key.Priority, " ", key.Match, " ", to))
		}
		if slices.Sort(got); !slices.Equal(got, want) || a.status != (cp.Status{Ready: true}) {
			return fmt.Errorf("the plane is %+v with %q, want %q", a.status, got, want)
		}
		return nil
	})
}

// A peer is the controller's end of a connection.
type peer struct {
	net.Conn
	t        testing.TB
	messages *bufio.Scanner
}

func newPeer(t testing.TB, conn net.Conn) *peer {
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(2*rtnltest.Patience)))
	p := &peer{conn, t, bufio.NewScanner(conn)}
	p.messages.Split(openflow.Split)
	p.send(openflow.NewHello())
	return p
}

func dial(t testing.TB) (conn net.Conn) {
	nettest.Eventually(t, rtnltest.Patience, func() (err error) {
		conn, err = net.Dial("tcp", listen.String())
		return err
	})
	return conn
}

func (p *peer) send(messages ...openflow.Message) {
	p.t.Helper()
	var b []byte
	for _, m := range messages {
		var err error
		b, err = openflow.Append(b, 1, m)
		must(p.t, err)
	}
	_, err := p.Write(b)
	must(p.t, err)
}

// next returns the next message of one type. It answers probes, and fails at an error
// that it was not asked for.
func next[M openflow.Message](p *peer) (none M) {
	p.t.Helper()
	for p.messages.Scan() {
		_, m, err := openflow.Decode(p.messages.Bytes())
		must(p.t, err)
		switch m := m.(type) {
		case M:
			return m
		case openflow.EchoRequest:
			p.send(openflow.EchoReply(m))
		case openflow.Error:
			p.t.Fatal(m.Code)
		}
	}
	p.t.Fatalf("the connection ended before a %T: %v", none, p.messages.Err())
	return none
}
