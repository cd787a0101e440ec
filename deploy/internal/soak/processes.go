package soak

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/internal/ident"
)

const agent, controller = "agent", "controller"

// everywhere holds the commands that run on every router.
var everywhere = []string{agent, "switch", "olsr"}

// A role is a command of magnalium on a router.
type role struct {
	router  ident.Router
	command string
}

func (r role) String() string { return fmt.Sprintf("the %s of %s", r.command, r.router) }

// processes knows what must be running, so that it can tell a crash from a kill.
type processes struct {
	lab     *lab.Lab
	running map[role]namespace.Process
	logs    []*logReader
}

func watch(ctx context.Context, l *lab.Lab) (*processes, error) {
	p := &processes{lab: l, running: map[role]namespace.Process{}}
	for _, r := range l.Status().Routers {
		p.logs = append(p.logs, &logReader{router: r.Name, path: r.Log})
		if err := p.adopt(ctx, r.Name); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *processes) roles(router ident.Router) (all []role) {
	for _, command := range everywhere {
		all = append(all, role{router, command})
	}
	if router == p.lab.Controller.Router {
		all = append(all, role{router, controller})
	}
	return all
}

// adopt waits for the processes that a router lacks.
func (p *processes) adopt(ctx context.Context, router ident.Router) error {
	// The agent is last: until its children have begun their programs, they look like it.
	roles := p.roles(router)
	for _, r := range append(roles[1:], roles[0]) {
		if _, known := p.running[r]; known {
			continue
		}
		err := lab.Await(ctx, func() error {
			found, err := p.lab.Process(string(router), r.command)
			if err == nil {
				p.running[r] = found
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// kill ends a process. An agent takes the others of its router with it.
func (p *processes) kill(ctx context.Context, victim role) error {
	if err := p.running[victim].Signal(unix.SIGKILL); err != nil {
		return err
	}
	deadline, _ := ctx.Deadline()
	for _, r := range p.roles(victim.router) {
		if r != victim && victim.command != agent {
			continue
		}
		process := p.running[r]
		delete(p.running, r)
		if !process.Ended(deadline) {
			return fmt.Errorf("%v still runs", r)
		}
		if r != victim {
			// Orphans fall to the first process, which in a sandbox is this one.
			_, _ = unix.Wait4(process.PID, nil, unix.WNOHANG, nil)
		}
	}
	return nil
}

func (p *processes) revive(ctx context.Context, r role) error {
	if r.command == agent {
		if err := p.lab.StartAgent(ctx, string(r.router)); err != nil {
			return err
		}
	}
	return p.adopt(ctx, r.router)
}

// check fails if a log tells of a crash, or a process has ended that was not killed.
func (p *processes) check() error {
	for _, log := range p.logs {
		if err := log.read(); err != nil {
			return err
		}
	}
	for _, log := range p.logs {
		for _, r := range p.roles(log.router) {
			if process, ok := p.running[r]; ok && process.Ended(time.Now()) {
				return failf(Crash, "%v has ended, and the soak did not end it%s", r, log.tail())
			}
		}
	}
	return nil
}

var (
	alarming = regexp.MustCompile(`panic: |panic serving|fatal error: |DATA RACE|program is not running`)
	// ourDoing is what an agent says when the soak has killed one of its planes.
	ourDoing = `cause="signal: killed"`
)

// A logReader follows the log that a router's processes share.
type logReader struct {
	router ident.Router
	path   string
	offset int64
	last   []string
}

// read looks through the new lines, and gives their space back, since the file is in memory.
func (l *logReader) read() error {
	const kept, afterAlarm = 30, 20
	f, err := os.OpenFile(l.path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Seek(l.offset, io.SeekStart); err != nil {
		return err
	}
	alarm, since := "", 0
	for lines := bufio.NewReader(f); since < afterAlarm; {
		line, err := lines.ReadString('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		l.offset += int64(len(line))
		l.last = append(l.last[max(0, len(l.last)-kept+1):], strings.TrimSpace(line))
		if alarm != "" {
			since++
		} else if alarming.MatchString(line) && !strings.Contains(line, ourDoing) {
			alarm = strings.TrimSpace(line)
		}
	}
	if alarm != "" {
		return failf(Crash, "%s has logged: %s%s", l.router, alarm, l.tail())
	}
	_ = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, l.offset) // At worst the log stays whole.
	return nil
}

func (l *logReader) tail() string {
	return fmt.Sprintf("\nthe log of %s:\n  %s", l.router, strings.Join(l.last, "\n  "))
}
