package cp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/magnalium/magnalium/internal/fib"
)

const (
	// maxFeedLine leaves room for a rule with the most next hops.
	maxFeedLine  = 8 << 10
	feedBuffer   = 64 << 10
	maxFeedCause = 200
)

// A feedReader applies the lines of one connection.
type feedReader struct {
	sink  Sink
	reply func(string)
	line  int

	// pending waits for the end of the lines that are buffered.
	pending feedBatch
	// open is the batch that began on line opened, or nil. If a line has voided
	// it, spoilt is that line's number.
	open           *feedBatch
	opened, spoilt int

	status, reported Status
	// problemLine is the line that status.Problem is about.
	problemLine int
}

// readFeed applies the lines of in until it ends. It takes and returns the last
// status that sink was given.
func readFeed(in io.Reader, sink Sink, last Status, reply func(string)) Status {
	r := &feedReader{sink: sink, reply: reply, status: Status{Ready: last.Ready}, reported: last}
	lines := bufio.NewReaderSize(in, feedBuffer)
	for {
		if buffered, _ := lines.Peek(lines.Buffered()); bytes.IndexByte(buffered, '\n') < 0 {
			r.flush()
		}
		if !r.readLine(lines) {
			break
		}
	}
	if r.open != nil && r.spoilt == 0 {
		r.complain(r.opened, errors.New("the connection ended before this batch's commit, so it was dropped"))
	}
	r.flush()
	return r.status
}

// readLine applies one line, and reports whether there may be more.
func (r *feedReader) readLine(lines *bufio.Reader) bool {
	r.line++
	text, err := lines.ReadSlice('\n')
	if len(text) > maxFeedLine {
		r.refuse(fmt.Errorf("the line is longer than %d bytes", maxFeedLine))
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = lines.ReadSlice('\n')
		}
		return err == nil
	}
	words := strings.Fields(strings.ReplaceAll(string(text), "\ufeff", ""))
	if i := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); i >= 0 {
		words = words[:i]
	}
	switch {
	case len(words) == 0:
	case err != nil:
		// A plane that dies in mid-line may leave a valid rule that it never meant.
		r.refuse(errors.New("the last line has no line end, and may have been cut short"))
	case !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0:
		r.refuse(errors.New("the line is not UTF-8 text"))
	default:
		if err := r.apply(words[0], words[1:]); err != nil {
			r.refuse(err)
		}
	}
	return err == nil
}

func (r *feedReader) apply(verb string, args []string) error {
	switch verb {
	case "+", "-":
		return r.change(verb == "-", args)
	case "begin", "replace":
		if r.open != nil {
			return fmt.Errorf("%s inside the batch from line %d", verb, r.opened)
		}
		// The batch opens even if the line is bad, so that its rules are void.
		r.open, r.opened, r.spoilt = &feedBatch{replace: verb == "replace"}, r.line, 0
	case "commit", "sync":
	default:
		return fmt.Errorf("a line starts with +, -, begin, replace, commit or sync, and then a space, not %q", verb)
	}
	switch {
	case len(args) > 0:
		return fmt.Errorf("nothing may follow %s", verb)
	case verb == "commit":
		return r.commit()
	case verb == "sync" && r.open != nil:
		return fmt.Errorf("sync inside the batch from line %d", r.opened)
	case verb == "sync":
		r.status.Ready = true
		r.flush()
		r.reply("ok")
	}
	return nil
}

func (r *feedReader) change(remove bool, args []string) error {
	c, err := parseFeedChange(remove, args)
	switch {
	case err != nil:
		return err
	case r.open == nil:
		for !r.pending.add(c) {
			r.flush()
		}
	case r.spoilt == 0 && !r.open.add(c):
		return fmt.Errorf("the batch has more than %d rules", fib.MaxRules)
	}
	if c.Kind == fib.Unmodelled {
		r.complain(r.line, fmt.Errorf("%s, so %v is not verified", c.Why, c.Match))
	}
	return nil
}

func (r *feedReader) commit() error {
	batch := r.open
	if batch == nil {
		return errors.New("commit without begin or replace")
	}
	if r.open = nil; r.spoilt != 0 {
		r.reply(fmt.Sprintf("error %d: the batch was dropped because of line %d", r.line, r.spoilt))
		return nil
	}
	if batch.replace && r.problemLine < r.opened {
		r.status.Problem = ""
	}
	for !r.pending.merge(batch) {
		r.flush()
	}
	return nil
}

// refuse reports the current line as bad, and voids its batch.
func (r *feedReader) refuse(err error) {
	r.complain(r.line, err)
	if r.open != nil && r.spoilt == 0 {
		r.spoilt, *r.open = r.line, feedBatch{}
	}
}

func (r *feedReader) complain(line int, err error) {
	cause := err.Error()
	if len(cause) > maxFeedCause {
		cause = strings.ToValidUTF8(cause[:maxFeedCause], "") + "..."
	}
	r.reply(fmt.Sprintf("error %d: %s", line, cause))
	r.status.Problem, r.problemLine = fmt.Sprintf("line %d: %s", line, cause), line
}

// flush hands the sink whatever has changed.
func (r *feedReader) flush() {
	if !r.pending.empty() {
		r.sink.Update(r.pending.take())
		r.status.Ready = true
	}
	if r.status != r.reported {
		r.reported = r.status
		r.sink.Status(r.status)
	}
}
