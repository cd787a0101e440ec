package lab

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

const (
	// Root holds a folder for each lab.
	Root = "/run/magnalium/lab"

	stateFile    = "lab.json"
	stateVersion = 1
)

var (
	// ErrNoLab says that no lab has a name.
	ErrNoLab = errors.New("there is no lab")

	errPrivilege = errors.New("a lab needs root (CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW) for its namespaces: use sudo, or try `magnalium demo`, which needs no root")
)

// A Lab is a plan that has been built.
type Lab struct {
	*Plan
	// owner marks the lab's namespaces, and tells it from other labs of its name.
	owner string
}

type state struct {
	Version int    `json:"version"`
	Owner   string `json:"owner"`
	Plan    *Plan  `json:"plan"`
}

// Open returns the lab of that name, or ErrNoLab.
func Open(name string) (*Lab, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	path := filepath.Join(Root, name, stateFile)
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w named %s", ErrNoLab, name)
	}
	if !namespace.Privileged() {
		return nil, errPrivilege
	}
	if err != nil {
		return nil, err
	}
	var s state
	err = json.Unmarshal(raw, &s)
	switch {
	case s.Version != 0 && s.Version != stateVersion:
		return nil, fmt.Errorf("%s has version %d, not %d: use the release that built the lab", path, s.Version, stateVersion)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, err)
	case s.Plan == nil || s.Plan.Name != name:
		return nil, fmt.Errorf("%s does not describe the lab %s", path, name)
	}
	return &Lab{Plan: s.Plan, owner: s.Owner}, nil
}

// claim takes the plan's name. It records the lab before any of it is built, so
// that Down can always find it all, and returns holding the lab's lock.
func claim(p *Plan) (l *Lab, unlock func(), err error) {
	l = &Lab{Plan: p, owner: fmt.Sprintf("magnalium lab %s %s", p.Name, rand.Text())}
	raw, err := json.MarshalIndent(state{stateVersion, l.owner, p}, "", "  ")
	if err != nil {
		return nil, nil, err
	}
	if err := os.MkdirAll(Root, 0o755); err != nil {
		return nil, nil, err
	}
	if err := os.Mkdir(l.dir(), 0o755); errors.Is(err, fs.ErrExist) {
		return nil, nil, fmt.Errorf("a lab named %s exists already: choose another name, or run `magnalium lab down --name %[1]s`", p.Name)
	} else if err != nil {
		return nil, nil, err
	}
	if unlock, err = lock(l.dir()); err != nil {
		return nil, nil, err
	}
	if err := replaceFile(filepath.Join(l.dir(), stateFile), raw); err != nil {
		defer unlock()
		return nil, nil, errors.Join(err, os.RemoveAll(l.dir()))
	}
	return l, unlock, nil
}

// lock keeps a lab from being removed while it is being built or removed.
func lock(dir string) (unlock func(), err error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX); err != nil {
		f.Close()
		return nil, fmt.Errorf("locking %s: %w", dir, err)
	}
	return func() { f.Close() }, nil
}

// replaceFile writes a file so that no reader sees a part of it.
func replaceFile(path string, content []byte) error {
	if err := os.WriteFile(path+".new", content, 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

func (l *Lab) dir() string { return filepath.Join(Root, l.Name) }

func (l *Lab) keyFile() string { return filepath.Join(l.dir(), "key") }

// Binary returns the lab's own path to magnalium, which lasts as long as the lab.
func (l *Lab) Binary() string { return filepath.Join(l.dir(), "bin", "magnalium") }

func (l *Lab) file(r Router, name string) string {
	return filepath.Join(l.dir(), "routers", string(r.Name), name)
}

// Status returns the plan with each agent's files, and its PID if it is running.
func (l *Lab) Status() *Plan {
	status := *l.Plan
	status.Routers = slices.Clone(l.Routers)
	for i, r := range status.Routers {
		if l.Fabric == nil {
			r.Config = l.file(r, configFile)
		}
		if l.Fabric == nil || r.Name == l.Controller.Router {
			r.Log = l.file(r, logFile)
		}
		if agent, err := l.agent(r); err == nil {
			r.PID = agent.PID
		}
		status.Routers[i] = r
	}
	return &status
}
