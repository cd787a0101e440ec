package config

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/internal/textfile"
)

// A value is a YAML node that can say where it stands.
type value struct {
	file, key string
	line      int
	node      *yaml.Node
}

// A reader stores the value of one key.
type reader func(value) error

// parseDocument passes over empty documents, such as a closing "---" makes.
func parseDocument(file, text string) (value, error) {
	var root value
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF) && root.node == nil:
			return value{}, textfile.Errorf(file, 1, "the configuration is empty")
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return value{}, syntaxError(file, text, err)
		}
		switch content := (value{file: file}).child("", doc.Content[0]); {
		case content.isNull():
		case root.node != nil:
			return value{}, textfile.Errorf(file, doc.Line, "a second document starts here, and a configuration is one")
		default:
			root = content
		}
	}
}

func syntaxError(file, text string, err error) error {
	e, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return &textfile.Error{File: file, Err: err}
	}
	line, cause := e.Mark.Line, e.Message
	if line == 0 {
		// A character that YAML forbids comes with its offset alone.
		line = 1 + strings.Count(text[:min(e.Mark.Index, len(text))], "\n")
	} else if e.ContextMsg != "" && e.ContextMark.Line != line {
		cause += fmt.Sprintf(", %s from line %d", e.ContextMsg, e.ContextMark.Line)
	}
	if lines := strings.SplitN(text, "\n", line+1); line <= len(lines) && strings.HasPrefix(strings.TrimLeft(lines[line-1], " "), "\t") {
		cause += ": indent with spaces, not tabs"
	}
	return textfile.Errorf(file, line, "not valid YAML: %s", cause)
}

func (v value) child(key string, n *yaml.Node) value {
	c := value{v.file, key, n.Line, n}
	if n.Kind == yaml.AliasNode {
		c.node = n.Alias
	}
	return c
}

// place returns v for later errors alone, so that it does not keep the document in memory.
func (v value) place() value { return value{v.file, v.key, v.line, nil} }

func (v value) errorf(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	if v.key != "" {
		err = fmt.Errorf("%s: %w", v.key, err)
	}
	return &textfile.Error{File: v.file, Line: v.line, Err: err}
}

func (v value) isNull() bool { return v.node.Kind == yaml.ScalarNode && v.node.ShortTag() == "!!null" }

func (v value) isList() bool { return v.node.Kind == yaml.SequenceNode }

// fields reads a mapping, and refuses a key that is unknown or repeated.
func (v value) fields(readers map[string]reader) error {
	if v.node.Kind != yaml.MappingNode {
		return v.errorf("expected keys and their values, such as \"name: a\"")
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		at := v.child(v.key, pair[0])
		key := at.node.Value
		read, known := readers[key]
		switch {
		case !known:
			return at.errorf("unknown key %q: the keys here are %s", key, strings.Join(slices.Sorted(maps.Keys(readers)), ", "))
		case seen[key] > 0:
			return at.errorf("%s was already given on line %d", key, seen[key])
		}
		seen[key] = at.line
		field := v.child(key, pair[1])
		if field.node.Kind != yaml.ScalarNode || field.isNull() {
			field.line = at.line
		}
		if err := read(field); err != nil {
			return err
		}
	}
	return nil
}

func into[T any](dst *T, parse func(value) (T, error)) reader {
	return func(v value) (err error) {
		*dst, err = parse(v)
		return err
	}
}

// listInto appends each item as it is read. A lone value counts as a list of one.
func listInto[T any](dst *[]T, limit int, parse func(value) (T, error)) reader {
	return func(v value) error {
		items := []*yaml.Node{v.node}
		if v.isList() || v.isNull() {
			items = v.node.Content
		}
		if len(items) > limit {
			return v.errorf("there are %d, and the limit is %d", len(items), limit)
		}
		for _, n := range items {
			item, err := parse(v.child(v.key, n))
			if err != nil {
				return err
			}
			*dst = append(*dst, item)
		}
		return nil
	}
}
