package systemd

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/nettest"
)

func TestSystemdFindsTheUnitValidAndConfined(t *testing.T) {
	analyze := nettest.Program(t, "systemd-analyze")
	raw, err := os.ReadFile("magnalium.service")
	if err != nil {
		t.Fatal(err)
	}
	// systemd wants the programs to exist.
	text := strings.NewReplacer("/usr/local/bin/magnalium", analyze, "/bin/kill", analyze).Replace(string(raw))
	unit := filepath.Join(t.TempDir(), "magnalium.service")
	if err := os.WriteFile(unit, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	// A misspelt setting is only a warning.
	if out, err := exec.CommandContext(t.Context(), analyze, "verify", unit).CombinedOutput(); err != nil || strings.Contains(string(out), "magnalium.service") {
		t.Errorf("%v: %s", err, out)
	}
	// The exposure runs from 0 to 100, and is 96 for a unit with no limits.
	if out, err := exec.CommandContext(t.Context(), analyze, "security", "--offline=true", "--threshold=35", unit).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}
