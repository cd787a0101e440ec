package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// envMain makes a copy of the test process be the program.
const envMain = "MAGNALIUM_TEST_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(envMain) == "" {
		os.Exit(m.Run())
	}
	main()
}

func TestCommandsThatReadFiles(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"sound.fib":  "link a b\n+ a 10.0.0.0/24 b\n+ b 10.0.0.0/24 deliver\n",
		"loop.fib":   "link a b\n+ a 10.0.0.0/24 b\n+ b 10.0.0.0/24 a\n",
		"hole.fib":   "link a b\n+ a 10.0.0.0/24 b\n",
		"bad.fib":    "link a b\n+ a 10.0.0.0/24 c\n",
		"empty.fib":  "",
		"good.yaml":  "name: a\ninsecure: true\n",
		"bad.yaml":   "name: a\nprefixes: [10.36.149.229/6]\n",
		"nokey.yaml": "name: a\nkey_file: key\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// An empty text means that the stream must be empty too.
	for _, c := range []struct {
		command        string
		status         int
		stdout, stderr string
	}{
		{"verify sound.fib --strict", 0, "Loops: 0", ""},
		{"verify sound.fib --json", 0, `"routers":{"a":{"delivered":256,"loop":0,"dropped":4294967040},`, ""},
		{"verify loop.fib", 0, "a b a\n      10.0.0.0/24", ""},
		{"verify loop.fib --strict --json", 1, `{"updates":2,"mean_us":`, "loops: 1, black holes: 0"},
		{"verify hole.fib --strict", 1, "a b\n      10.0.0.0/24", "loops: 0, black holes: 1"},
		{"verify empty.fib --json", 0, `{"updates":0,"mean_us":0,"p99_us":0,"routers":{}`, ""},
		{"verify bad.fib --json", 1, "", "bad.fib:2: "},
		{"verify missing.fib", 1, "", "missing.fib: no such file"},
		{"verify .", 1, "", "is a directory"},
		{"check good.yaml", 0, "good.yaml is valid\nwarning: insecure", ""},
		{"check good.yaml --json", 0, `{"valid":true,"warnings":["insecure`, ""},
		{"check bad.yaml", 1, "", "bad.yaml:2: prefixes: 10.36.149.229/6 has host bits"},
		{"check bad.yaml --json", 1, `{"valid":false,"error":"bad.yaml:2: `, "bad.yaml:2: "},
		{"check nokey.yaml", 1, "", "nokey.yaml:2: key_file: "},
		{"verify --json", 80, "", `expected "<file>"`},
		{"verify sound.fib --json --strikt", 80, "", "magnalium verify --help"},
		{"", 0, "Commands:", ""},
		{"show lec --help", 0, "--json", ""},
	} {
		cmd := exec.CommandContext(t.Context(), "/proc/self/exe", strings.Fields(c.command)...)
		var stdout, stderr strings.Builder
		cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &stdout, &stderr
		cmd.Env = append(os.Environ(), envMain+"=1", "GORACE=atexit_sleep_ms=0", "GOCOVERDIR="+dir)
		if err := cmd.Run(); cmd.ProcessState == nil {
			t.Fatal(err)
		}
		holds := func(got *strings.Builder, want string) bool {
			return strings.Contains(got.String(), want) && (want != "" || got.Len() == 0)
		}
		if status := cmd.ProcessState.ExitCode(); status != c.status || !holds(&stdout, c.stdout) || !holds(&stderr, c.stderr) {
			t.Errorf("%+v: got %d, %q, %q", c, status, &stdout, &stderr)
		}
	}
}
