package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/internal/textfile"
)

// readEdgeList declares each router at its first mention. Each line is one
// direction, so a line repeated in one direction is a parallel link.
func readEdgeList(d *draft, text string) error {
	for line, words := range textfile.Fields(text) {
		if len(d.labels) == 0 && isHeading(words) {
			return d.errorf(line, "this is a heading, not a link: start the line with #")
		}
		if err := checkLine(words); err != nil {
			return d.errorf(line, "%w", err)
		}
		for _, id := range words[:2] {
			if d.has(id) {
				continue
			}
			if err := d.declare(line, id, ""); err != nil {
				return err
			}
		}
		if err := d.join(edge{line, words[0], words[1], strings.Join(words[2:], ""), true}); err != nil {
			return err
		}
	}
	return nil
}

func isHeading(words []string) bool {
	headings := []string{"source target", "source destination", "src dst", "from to"}
	return len(words) > 1 && slices.Contains(headings, strings.ToLower(words[0]+" "+words[1]))
}

func checkLine(words []string) error {
	if len(words) < 2 || len(words) > 3 {
		return fmt.Errorf("want \"a b [weight]\", separated by spaces or tabs, but found %.60q", strings.Join(words, " "))
	}
	for _, name := range words[:2] {
		if strings.HasSuffix(name, ",") || strings.HasSuffix(name, ";") || name[0] == '"' {
			return fmt.Errorf("%.60q is punctuated: separate names with spaces or tabs alone, and do not quote them", name)
		}
	}
	if len(words) == 3 && strings.Trim(words[1], "<->") == "" {
		return errors.New("write a link as \"a b\", with no dash or arrow between the names")
	}
	return nil
}
