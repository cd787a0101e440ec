package topology

import (
	"html"
	"strings"
	"unicode"
)

func readGML(d *draft, text string) error {
	root, err := parseGML(d, text)
	if err != nil {
		return err
	}
	graph, err := d.onlyGraph(root, "GML")
	if err != nil {
		return err
	}
	for n := range graph.all("node") {
		if err := d.declare(n.line, n.value("id"), n.value(labelKeys...)); err != nil {
			return err
		}
	}
	directed := graph.value("directed") == "1"
	for e := range graph.all("edge") {
		if err := d.join(edge{e.line, e.value("source"), e.value("target"), d.weightAttribute(e.line, e.value(weightKeys...)), directed}); err != nil {
			return err
		}
	}
	return nil
}

// parseGML reads pairs of a key and a value, which is a word, a string or a list
// of pairs in brackets.
func parseGML(d *draft, text string) (*element, error) {
	doc, scanner := newDocument(d), gmlScanner{rest: text, line: 1}
	for {
		key, line := scanner.next()
		switch {
		case key == "" && doc.nested():
			return nil, d.errorf(doc.current().line, "not valid GML: the [ of %.60s is never closed", doc.current().name)
		case key == "":
			return doc.root(), nil
		case key == "]" && doc.nested():
			doc.leave()
			continue
		case key[0] != '_' && !unicode.IsLetter(rune(key[0])):
			return nil, d.errorf(line, "not valid GML: found %.60q where a key should be", key)
		}
		var err error
		switch value, _ := scanner.next(); value {
		case "", "]":
			err = d.errorf(line, "not valid GML: %.60s has no value", key)
		case "[":
			err = doc.enter(&element{name: key, line: line})
		case `"`:
			err = d.errorf(line, "not valid GML: the quotation mark after %.60s is never closed", key)
		default:
			err = doc.add(&element{name: key, text: html.UnescapeString(strings.Trim(value, `"`)), line: line})
		}
		if err != nil {
			return nil, err
		}
	}
}

const gmlSpace = " \t\r\n"

type gmlScanner struct {
	rest string
	line int
}

// next returns a bracket, a word or a string with its quotation marks, and its
// line. It gives a lone mark if that is never closed, and "" at the end.
func (s *gmlScanner) next() (token string, line int) {
	for s.rest != "" {
		line = s.line
		switch c := s.rest[0]; {
		case strings.IndexByte(gmlSpace, c) >= 0:
			s.take(1)
		case c == '#':
			s.takeUntil("\n")
		case c == '[' || c == ']':
			return s.take(1), line
		case c == '"':
			return s.take(strings.IndexByte(s.rest[1:], '"') + 2), line
		default:
			return s.takeUntil(gmlSpace + `[]"`), line
		}
	}
	return "", s.line
}

func (s *gmlScanner) takeUntil(stops string) string {
	if n := strings.IndexAny(s.rest, stops); n >= 0 {
		return s.take(n)
	}
	return s.take(len(s.rest))
}

func (s *gmlScanner) take(n int) string {
	token := s.rest[:n]
	s.rest, s.line = s.rest[n:], s.line+strings.Count(token, "\n")
	return token
}
