package lab

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

const (
	configFile  = "agent.yaml"
	logFile     = "agent.log"
	processFile = "agent.json"

	// patience is how long a process has to end after a signal.
	patience = 5 * time.Second
)

// agent returns the agent that the lab last started on r, if it still runs.
func (l *Lab) agent(r Router) (namespace.Process, error) {
	var p namespace.Process
	raw, err := os.ReadFile(l.file(r, processFile))
	if err == nil {
		err = json.Unmarshal(raw, &p)
	}
	if err == nil && p.Ended(time.Now()) {
		err = namespace.ErrGone
	}
	if err != nil {
		return p, fmt.Errorf("the agent of %s: %w", r.Name, err)
	}
	return p, nil
}

// A service is a command of magnalium that serves HTTP on a router.
type service struct {
	command, http string
	args          func(*Lab, Router) []string
}

var (
	agentService      = service{"agent", listen, (*Lab).agentArgs}
	controllerService = service{"controller", controllerHTTP, (*Lab).controllerArgs}
)

// service returns the one that the lab runs itself. A fabric's controller stands in for
// the agent of its router, and is started, stopped and asked as one.
func (l *Lab) service() service {
	if l.Fabric != nil {
		return controllerService
	}
	return agentService
}

func (l *Lab) agentArgs(r Router) []string { return []string{"--config", l.file(r, configFile)} }

// launch has start run a program on a router, sharing no session, folder or pipe with
// this process.
func (l *Lab) launch(r Router, start func(*exec.Cmd) error, program string, args ...string) (*exec.Cmd, error) {
	log, err := os.OpenFile(l.file(r, logFile), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd, l.Do(string(r.Name), func() error { return start(cmd) })
}

// spawn starts an agent. If it ends while this process lives, ended gets the reason.
func (l *Lab) spawn(r Router, ended func(error)) error {
	s := l.service()
	cmd, err := l.launch(r, l.startThriftily, l.Binary(), append([]string{s.command}, s.args(l, r)...)...)
	if err != nil {
		return fmt.Errorf("starting the %s of %s: %w", s.command, r.Name, err)
	}
	// Until it is waited for, the PID is this child's even if it has ended.
	p, err := namespace.Identify(cmd.Process.Pid)
	go func() {
		_ = cmd.Wait() // ProcessState says the same.
		ended(fmt.Errorf("the %s of %s ended (%s)%s", s.command, r.Name, cmd.ProcessState, l.logTail(r)))
	}()
	if err != nil {
		return err
	}
	raw, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return replaceFile(l.file(r, processFile), raw)
}

// logTail returns the end of an agent's log, in a form to add to an error.
func (l *Lab) logTail(r Router) string {
	const maxBytes, maxLines = 8 << 10, 20
	f, err := os.Open(l.file(r, logFile))
	if err != nil {
		return ""
	}
	defer f.Close()
	size, _ := f.Seek(0, io.SeekEnd)
	raw, _ := io.ReadAll(io.NewSectionReader(f, max(0, size-maxBytes), maxBytes))
	raw = bytes.TrimLeft(raw, "\x00") // The soak gives back the space of what it has read.
	if len(raw) == 0 {
		return ""
	}
	lines := strings.Split(strings.TrimSpace(string(raw)), "\n")
	return fmt.Sprintf("\nthe log of %s ends:\n  %s", r.Name, strings.Join(lines[max(0, len(lines)-maxLines):], "\n  "))
}

// Log returns all that a router's agents and their planes have logged.
func (l *Lab) Log(router string) (string, error) {
	r, err := l.Router(router)
	if err != nil {
		return "", err
	}
	raw, err := os.ReadFile(l.file(r, logFile))
	return string(raw), err
}

// StartAgent starts a router's agent again, and waits until it is healthy.
func (l *Lab) StartAgent(ctx context.Context, router string) error {
	r, err := l.Router(router)
	if err != nil {
		return err
	}
	if _, err := l.agent(r); err == nil {
		return fmt.Errorf("the agent of %s is running already", r.Name)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if err := l.spawn(r, cancel); err != nil {
		return err
	}
	return Await(ctx, func() error { return l.healthy(ctx, r) })
}

// SignalAgent signals a router's agent: SIGSTOP to freeze it, say. It does not wait.
func (l *Lab) SignalAgent(router string, sig syscall.Signal) error {
	_, err := l.signalAgent(router, sig)
	return err
}

// StopAgent ends a router's agent with SIGTERM, and waits for that.
func (l *Lab) StopAgent(router string) error { return l.endAgent(router, syscall.SIGTERM) }

// KillAgent ends a router's agent with SIGKILL, and waits for that.
func (l *Lab) KillAgent(router string) error { return l.endAgent(router, syscall.SIGKILL) }

// RestartAgent stops a router's agent, if it is running, and starts it.
func (l *Lab) RestartAgent(ctx context.Context, router string) error {
	if err := l.StopAgent(router); err != nil && !errors.Is(err, namespace.ErrGone) {
		return err
	}
	return l.StartAgent(ctx, router)
}

func (l *Lab) signalAgent(router string, sig syscall.Signal) (namespace.Process, error) {
	r, err := l.Router(router)
	if err != nil {
		return namespace.Process{}, err
	}
	p, err := l.agent(r)
	if err != nil {
		return p, err
	}
	return p, p.Signal(sig)
}

func (l *Lab) endAgent(router string, sig syscall.Signal) error {
	p, err := l.signalAgent(router, sig)
	if err == nil && !p.Ended(time.Now().Add(patience)) {
		return fmt.Errorf("the agent of %s still runs %v after signal %d", router, patience, sig)
	}
	return err
}

// Processes lists all that run on a router, its planes' daemons included.
func (l *Lab) Processes(router string) ([]namespace.Process, error) {
	ns, err := l.openNamespace(router)
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	return namespace.Processes(ns)
}

// Process returns the first process on a router that runs a command of magnalium,
// such as "switch".
func (l *Lab) Process(router, command string) (namespace.Process, error) {
	processes, err := l.Processes(router)
	for _, p := range processes {
		line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.PID)) // One that has gone has no words.
		if words := strings.Split(string(line), "\x00"); len(words) > 1 && words[1] == command {
			return p, nil
		}
	}
	return namespace.Process{}, cmp.Or(err, fmt.Errorf("no %s runs on %s", command, router))
}
