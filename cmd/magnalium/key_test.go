package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func runIn(t *testing.T, dir string, args ...string) (string, error) {
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), envMain+"=1", "GORACE=atexit_sleep_ms=0", "GOCOVERDIR="+dir)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestAKeyIsFreshPrivateAndNeverOverwritten(t *testing.T) {
	dir := t.TempDir()
	read := func(name string) string {
		raw, _ := os.ReadFile(filepath.Join(dir, name))
		return strings.TrimSpace(string(raw))
	}
	if err := os.WriteFile(filepath.Join(dir, "agent.yaml"), []byte("name: a\nkey_file: first\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, command := range []string{"key second", "key first", "check agent.yaml"} {
		if out, err := runIn(t, dir, strings.Fields(command)...); err != nil || strings.Contains(out, read("second")) {
			t.Fatalf("%s: %v: %s", command, err, out)
		}
	}
	first := read("first")
	if info, err := os.Stat(filepath.Join(dir, "first")); err != nil || info.Mode() != 0o600 || first == read("second") {
		t.Errorf("the key is not private, or not fresh: %v, %v", info, err)
	}
	if out, err := runIn(t, dir, "key", "first"); err == nil || !strings.Contains(out, "never overwritten") || read("first") != first {
		t.Errorf("a second key in one file gave %v: %s", err, out)
	}
}

func TestVersion(t *testing.T) {
	out, err := runIn(t, t.TempDir(), "--version")
	if err != nil || !regexp.MustCompile(`^magnalium \S+ go.+ linux/\w+\n$`).MatchString(out) {
		t.Errorf("%v: %s", err, out)
	}
}
