package acceptance

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

func TestHTTPRoutes(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.settle("a", "d", "static: a b d; static ok; backup ok;")
		n.awaitRest()
		ask := func(method, path string) (int, string) {
			t.Helper()
			request, err := http.NewRequestWithContext(n.ctx(), method, "http://127.0.0.1:7181"+path, nil)
			must(t, err)
			response, err := n.Client("a").Do(request)
			must(t, err)
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			must(t, err)
			return response.StatusCode, string(body)
		}
		for path, want := range map[string]string{
			"/lec": `"classes":[{`, "/assignments": `"assignments":[{`, "/planes": `"source":"table 101"`, "/neighbors": `"state":"up"`,
			"/events": "a started", "/metrics": "magnalium_kernel_routes ", "/healthz": `"status":"ok"`,
			"/trace?dst=10.0.0.4&src=10.0.0.1&proto=udp&dport=5000": `{"outcome":"delivered","plane":"static","path":["a","b","d"],`,
			"/trace?dst=10.0.0.1": `"plane":"local"`, "/trace?dst=192.0.2.1": `"outcome":"dropped"`, "/events?since=1000000": `"events":[]`,
			"/lec?dst=10.0.0.4&plane=backup": `"classes":[{"plane":"backup","verdict":"ok","path":["a","c","d"],"sets":["10.0.0.4/32"],"set_count":1}]`,
			"/assignments?dst=10.0.0.5/30":   `"sets":["10.0.0.4/32"]`, "/assignments?plane=repair": `"assignments":[]`,
		} {
			if status, body := ask(http.MethodGet, path); status != http.StatusOK || !strings.Contains(body, want) {
				t.Errorf("%s: %d %s, want %s", path, status, body, want)
			}
			for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
				if status, _ := ask(method, path); status != http.StatusMethodNotAllowed {
					t.Errorf("%s %s: %d", method, path, status)
				}
			}
		}
		for path, cause := range map[string]string{
			"/trace": "dst is required", "/trace?dst=d": "dst:", "/trace?dst=10.0.0.0/8": "dst:", "/trace?dst=10.0.0.4&src=::1": "families",
			"/trace?dst=10.0.0.4&dport=53": "needs proto", "/trace?dst=10.0.0.4&proto=udp&dport=65536": "dport:",
			"/trace?dst=10.0.0.4&proto=quic": "proto:", "/trace?dst=10.0.0.4&port=1": "unknown parameter", "/trace?dst=%zz": "escape",
			"/lec?dst=x": "dst:", "/lec?limit=-1": "limit:", "/assignments?dst=10.0.0.0/33": "dst:", "/planes?x=1": "unknown parameter",
			"/neighbors?x": "unknown parameter", "/healthz?x=": "unknown parameter", "/events?since=x": "since:", "/events?follow=maybe": "follow:",
		} {
			if status, body := ask(http.MethodGet, path); status != http.StatusBadRequest || !strings.Contains(decode[struct{ Error string }](n, body).Error, cause) {
				t.Errorf("%s: %d %s, want an error with %q", path, status, body, cause)
			}
		}
		if status, _ := ask(http.MethodGet, "/nothing"); status != http.StatusNotFound {
			t.Errorf("/nothing: %d", status)
		}
	})
}

// squeeze puts one space between the columns of a table.
func squeeze(text string) string {
	var lines []string
	for line := range strings.Lines(text) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return strings.Join(lines, "\n")
}

func TestCommandsAskTheAgent(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.steer("b", "static", "d", "a")
		n.settle("a", "d", "backup: a c d; static loop;")
		for command, wants := range map[string][]string{
			"show planes":                        {"PLANE SOURCE STATE", "static table 101 ready 6 4 2 4", "backup table 102 ready 6 6 0 2"},
			"show neighbors":                     {"b eth1 up", "c eth2 up"},
			"show lec":                           {"static loop a b a 10.0.0.4/32\nfd00::4/128"},
			"show lec --plane backup --dst ::/0": {"backup ok a c d fd00::4/128"},
			"show assignments":                   {"backup verified c on eth2", "a c d 10.0.0.4/32", "local local"},
			"trace fd00::4 --proto tcp --dport 22": {
				"Outcome: delivered\nPlane: backup\nPath: a c d", "Owner: d (fd00::4/128)", "static loop a b a\nbackup ok a c d",
			},
		} {
			args := strings.Fields(command)
			n.eventually(func() error { return contains(squeeze(n.magnalium("a", args...).stdout), wants...) })
			t.Logf("%s\n%s", command, n.magnalium("a", args...).stdout)
			if o := n.magnalium("a", append(args, "--json")...); o.status != 0 || o.stderr != "" || !json.Valid([]byte(o.stdout)) {
				t.Errorf("%s --json: %+v", command, o)
			}
		}
		for command, cause := range map[string]string{
			"trace d":                            "not an IPv4 or IPv6 address",
			"trace 10.0.0.4 --dport 22 --json":   "needs proto",
			"show lec --dst 10":                  "not an IPv4 or IPv6 prefix",
			"show lec --plane statc":             "static, backup",
			"show assignments --plane statc":     "static, backup",
			"show planes --addr 127.0.0.1:1":     "no agent answers",
			"show planes --addr 127.0.0.1":       "an address and a port",
			"show planes --addr http://[::1]:80": "an address and a port",
			"monitor --config /no/such/file":     "no such file",
		} {
			if o := n.magnalium("a", strings.Fields(command)...); o.status != 1 || o.stdout != "" || !strings.Contains(o.stderr, cause) {
				t.Errorf("%s: %+v, want a failure with %q", command, o, cause)
			}
		}
	})
}

// A monitor is a running `magnalium monitor`.
type monitor struct {
	network
	cmd  *exec.Cmd
	file string
}

func (n network) monitor(router string, flags ...string) monitor {
	n.t.Helper()
	m := monitor{n, exec.CommandContext(n.t.Context(), n.Binary(), append([]string{"monitor"}, flags...)...), filepath.Join(n.t.TempDir(), "out")}
	out, err := os.Create(m.file)
	must(n.t, err)
	defer out.Close()
	m.cmd.Stdout, m.cmd.Stderr = out, out
	must(n.t, n.Do(router, m.cmd.Start))
	return m
}

// await returns the output once it holds some texts.
func (m monitor) await(wants ...string) (output string) {
	m.t.Helper()
	m.eventually(func() error {
		raw, err := os.ReadFile(m.file)
		must(m.t, err)
		output = string(raw)
		return contains(output, wants...)
	})
	return output
}

func TestMonitor(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.settle("a", "d", "static: a b d; static ok; backup ok;")
		people, script := n.monitor("a"), n.monitor("a", "--json")
		people.await("neighbour b is up")
		script.await("neighbour b is up")
		n.cut("a", "b")
		t.Log(people.await("neighbour b is lost", "via c, was static via b"))
		script.await("neighbour b is lost")

		must(t, script.cmd.Process.Signal(os.Interrupt))
		must(t, script.cmd.Wait())
		seq := 0
		for line := range strings.Lines(script.await()) {
			if seq++; decode[eventDoc](n, line).Seq != seq {
				t.Fatalf("event %d is %s", seq, line)
			}
		}
		must(t, n.StopAgent("a"))
		people.await("the agent has gone")
		if people.cmd.Wait() == nil {
			t.Error("the monitor succeeded although its agent went")
		}
	})
}
