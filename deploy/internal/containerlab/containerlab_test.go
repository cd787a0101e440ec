package containerlab

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/nettest"
)

var update = flag.Bool("update", false, "write deploy/examples afresh")

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

// try does not use the test's context, which has ended by the time of a clean-up.
func try(command ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CLAB_VERSION_CHECK=disable"), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%q: %w\n%s%s", command, err, out, &stderr)
	}
	return string(out), err
}

func run(t *testing.T, command ...string) string {
	t.Helper()
	out, err := try(command...)
	labtest.Must(t, err)
	return out
}

// clab returns a containerlab command, or skips the test.
func clab(t *testing.T, args ...string) []string {
	t.Helper()
	command := append([]string{nettest.Program(t, "containerlab")}, args...)
	if _, err := os.Stat("/proc/modules"); err != nil && args[0] != "validate" {
		// containerlab deploys nothing without that file, so a wrapper must supply it.
		return append([]string{nettest.Program(t, nettest.Data(t, "../tools/with-proc-modules"))}, command...)
	}
	return command
}

// write runs `lab containerlab`.
func write(t *testing.T, dir string, args ...string) *Folder {
	t.Helper()
	var f Folder
	out := run(t, slices.Concat([]string{labtest.Binary(t), "lab", "containerlab", "--json", "--out", dir}, args)...)
	labtest.Must(t, json.Unmarshal([]byte(out), &f))
	return &f
}

// contents returns each file's text, and "" for each folder.
func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	labtest.Must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, d fs.DirEntry, err error) error {
		var raw []byte
		if err == nil && !d.IsDir() {
			raw, err = os.ReadFile(filepath.Join(dir, path))
		}
		files[path] = string(raw)
		return err
	}))
	return files
}

var examples = map[string][]string{
	"ring":  {"ring:4"},
	"paper": {"paper", "--policy", "../../examples/policy.yaml", "--prometheus"},
}

func TestTheExamplesAreWhatTheCommandWrites(t *testing.T) {
	for name, args := range examples {
		fresh, example := t.TempDir(), "../../examples/"+name
		labtest.Must(t, os.Remove(write(t, fresh, append(args, "--name", name)...).Key))
		if *update {
			labtest.Must(t, os.RemoveAll(example))
			labtest.Must(t, os.CopyFS(example, os.DirFS(fresh)))
		}
		want, got := contents(t, fresh), contents(t, example)
		for path := range got {
			// Someone who has tried the example has a key, and containerlab's folder. Git ignores both.
			if path == keyFile || strings.HasPrefix(path, "clab-") {
				delete(got, path)
			}
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("run `go test ./deploy/internal/containerlab -run Examples -update`, for %s differs:\n%s", name, diff)
		}
	}
}

func TestContainerlabAcceptsTheExamples(t *testing.T) {
	for name := range examples {
		run(t, clab(t, "validate", "--topo", fmt.Sprintf("../../examples/%s/%[1]s.clab.yml", name))...)
	}
}

func TestAwkwardNamesInAFolderThatHasMoved(t *testing.T) {
	long := "_" + strings.Repeat("x", 63)
	source := labtest.File(t, "net", "host r-host\nhost macvlan\nmgmt-net 007\n007 true\n007 true\nZürich "+long+"\n$HOME {{x}}\nalone alone\n")
	first, moved := filepath.Join(t.TempDir(), "new", "lab"), filepath.Join(t.TempDir(), "it's moved")
	f := write(t, first, source, "--bootstrap", "proactive", "--name", "1e3")
	labtest.Must(t, os.Rename(first, moved))
	for _, r := range f.Routers {
		run(t, labtest.Binary(t), "check", filepath.Join(moved, configFile(r)))
	}
	if catalogue := contents(t, moved)["routers/host/"+lab.CatalogueFile]; catalogue == "" || catalogue != f.Catalogue() {
		t.Errorf("the controller's catalogue is %q", catalogue)
	}
	g, err := topology.Load(filepath.Join(moved, "1e3.clab.yml"))
	labtest.Must(t, err)
	if len(g.Routers) != 11 || len(g.Links) != 7 || f.Routers[0].Netns != "clab-1e3-r-host-2" {
		t.Errorf("the topology reads back as %v, and the routers are %v", g, f.Routers)
	}
	run(t, clab(t, "validate", "--topo", filepath.Join(moved, "1e3.clab.yml"))...)
}

func TestPrometheusFindsEveryRouter(t *testing.T) {
	dir := t.TempDir()
	f := write(t, dir, "line:2", "--prometheus")
	files := contents(t, dir)
	if !strings.Contains(files[targetsFile], `"clab-lab-r2:7181"`) || !strings.Contains(files["routers/r2/agent.yaml"], "listen: :7181") ||
		strings.Contains(files["lab.clab.yml"], "network-mode") {
		t.Errorf("r2 cannot be scraped: %v", files)
	}
	run(t, labtest.Binary(t), "check", f.Routers[1].Config)
	run(t, nettest.Program(t, "promtool"), "check", "config", f.Prometheus)
}

func TestEachKeyIsFreshAndPrivate(t *testing.T) {
	a, b := t.TempDir(), t.TempDir()
	write(t, a, "line:2")
	info, err := os.Stat(write(t, b, "line:2").Key)
	if err != nil || info.Mode() != 0o600 || contents(t, a)[keyFile] == contents(t, b)[keyFile] {
		t.Errorf("the key is %v: %v", info, err)
	}
}

func TestARefusalLeavesTheFolderAsItWas(t *testing.T) {
	for _, c := range []struct{ present, plane, image, want string }{
		{"lab.clab.yml", "olsr", "", "lab.clab.yml exists, and nothing is overwritten"},
		{"routers/r2/agent.yaml", "olsr", "", "agent.yaml exists, and nothing is overwritten"},
		{keyFile, "olsr", "", "a key is never overwritten"},
		{"routers", "olsr", "", "not a directory"},
		{"notes", "static", "", "the plane static cannot run in the image"},
		{"notes", "bird", "", "the plane bird cannot run in the image"},
		{"notes", "olsr", "{{ .x }}", "is not the name of an image"},
	} {
		dir := t.TempDir()
		labtest.Must(t, new(creations).file(filepath.Join(dir, c.present), "precious"))
		before := contents(t, dir)
		_, err := Write(labtest.Plan(t, "line:3", lab.Settings{Planes: []string{c.plane}}), Options{Dir: dir, Image: c.image})
		if diff := cmp.Diff(before, contents(t, dir)); err == nil || !strings.Contains(err.Error(), c.want) || diff != "" {
			t.Errorf("%+v gave %v\n%s", c, err, diff)
		}
	}
}

func TestAMediumAndAFabricAreRefused(t *testing.T) {
	for want, s := range map[string]lab.Settings{
		"for a shared medium": {Planes: []string{"olsr"}, Medium: &lab.Medium{}},
		"for a fabric":        {Planes: []string{}, Fabric: &lab.Fabric{}},
	} {
		if _, err := Write(labtest.Plan(t, "line:3", s), Options{Dir: t.TempDir()}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
