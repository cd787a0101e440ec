package pagetest

import (
	"encoding/base64"
	"encoding/hex"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

const alertsFile, alertTestsFile = "../../alerts.yml", "../../alerts_test.yml"

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), nettest.Program(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, out)
	}
}

func read(t *testing.T, file string) string {
	t.Helper()
	content, err := os.ReadFile(file)
	must(t, err)
	return string(content)
}

func get(t *testing.T, l *lab.Lab, route string) string {
	t.Helper()
	body, err := l.Get(t.Context(), "r1", route)
	must(t, err)
	return string(body)
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	promtool(t, "", "test", "rules", alertTestsFile)
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, alertsFile), -1) {
		if !strings.Contains(read(t, alertTestsFile), "alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

func TestMetricsAreSoundAndWhatTheAlertsAndTheManualName(t *testing.T) {
	t.Parallel()
	nettest.Program(t, "promtool")
	nettest.Isolate(t, func(t *testing.T) {
		metrics := get(t, upAtRest(t, "line:2", lab.Settings{Planes: []string{"static", "olsr"}, Hello: slowHello}), "/metrics")
		promtool(t, metrics, "check", "metrics")

		selectors := regexp.MustCompile(`(magnalium_\w+)(?:\{(.*?)\})?`).FindAllStringSubmatch(read(t, alertsFile), -1)
		if len(selectors) == 0 {
			t.Error("the alerts name no metric")
		}
		for _, s := range selectors {
			name, labels := s[1], strings.Split(strings.ReplaceAll(s[2], "!=", "="), ",")
			if !slices.ContainsFunc(strings.Split(metrics, "\n"), func(line string) bool {
				return (strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")) && contains(line, labels...) == nil
			}) {
				t.Errorf("an alert needs %s, which the agent does not give", s[0])
			}
		}
		manual := read(t, "../../../docs/operations.md")
		for _, metric := range regexp.MustCompile(`# TYPE magnalium_(\w+)`).FindAllStringSubmatch(metrics, -1) {
			if !strings.Contains(manual, "`"+metric[1]+"`") {
				t.Errorf("the manual lacks the metric %s", metric[1])
			}
		}
	})
}

func TestNoRouteShowsTheKey(t *testing.T) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		const key = "a-key-that-nobody-may-see-0123456789"
		l := labtest.Up(t, "line:2", lab.Settings{Planes: []string{"olsr"}, Hello: slowHello})
		// A reload that is refused for its key is the likeliest to quote one.
		for _, step := range [][2]string{{key, `magnalium_reloads_total{result="ok"} 1`}, {key[:30], `magnalium_reloads_total{result="refused"} 1`}} {
			file := labtest.File(t, "key", step[0])
			must(t, os.Chmod(file, 0o600))
			reload(t, l, "r1", func(c *lab.Config) { c.KeyFile = file })
			nettest.Eventually(t, patience, func() error { return contains(get(t, l, "/metrics"), step[1]) })
		}
		start := []byte(key[:12])
		for route := range strings.FieldsSeq("/ /lec /lec/rows /assignments /assignments/rows /paths /planes /neighbors /neighbors/history /events /healthz /metrics /trace?dst=10.0.0.2") {
			body := get(t, l, route)
			for _, form := range []string{string(start), hex.EncodeToString(start), base64.StdEncoding.EncodeToString(start)} {
				if strings.Contains(body, form) {
					t.Errorf("%s shows the key:\n%s", route, body)
				}
			}
		}
	})
}
