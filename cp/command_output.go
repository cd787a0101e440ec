package cp

import (
	"bufio"
	"errors"
	"io"
	"log/slog"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxOutputLine = 1024
	// At most outputLines are logged in each outputPeriod.
	outputLines  = 200
	outputPeriod = 10 * time.Second
)

// An outputPipe ends at its file's deadline, but only after what it holds by then, since
// the reader may have been held up.
type outputPipe struct {
	file *os.File
	rest io.Reader
}

func (p *outputPipe) Read(b []byte) (int, error) {
	if p.rest == nil {
		if n, err := p.file.Read(b); !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		held, _ := unix.IoctlGetUint32(int(p.file.Fd()), unix.TIOCINQ)
		_ = p.file.SetReadDeadline(time.Time{})
		p.rest = io.LimitReader(p.file, int64(held))
	}
	return p.rest.Read(b)
}

// An outputLog logs a program's output line by line, at a bounded rate.
type outputLog struct {
	log             *slog.Logger
	periodEnd       time.Time
	logged, dropped int
}

// copy logs the lines of r until it ends. It never stops reading, so that the
// program is not held up.
func (o *outputLog) copy(r io.Reader) {
	defer o.reportDropped()
	lines := bufio.NewReaderSize(r, maxOutputLine)
	for {
		text, err := lines.ReadSlice('\n')
		line := strings.TrimRight(string(text), "\r\n")
		if errors.Is(err, bufio.ErrBufferFull) {
			line += "..."
		}
		if line != "" {
			o.add(time.Now(), line)
		}
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = lines.ReadSlice('\n')
		}
		if err != nil {
			return
		}
	}
}

func (o *outputLog) add(now time.Time, line string) {
	if now.After(o.periodEnd) {
		o.reportDropped()
		o.periodEnd, o.logged = now.Add(outputPeriod), 0
	}
	if o.logged == outputLines {
		o.dropped++
		return
	}
	o.logged++
	o.log.Info("plane output", "line", line)
}

func (o *outputLog) reportDropped() {
	if o.dropped > 0 {
		o.log.Warn("plane output dropped", "lines", o.dropped)
		o.dropped = 0
	}
}
