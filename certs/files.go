package certs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileSize is far above any key file, profile or certificate.
const maxFileSize = 256 << 10

// A parseCache caches the result of parsing each file. The files are still read every time, because
// tsh overwrites them in place, and a new certificate can have the same size as the old one and,
// within a clock tick, the same time stamp.
type parseCache[T certFile | keyFile | profile] struct {
	parse      func([]byte) (T, error)
	last, next map[string]parsedFile[T]
	changes    uint64
	problems   []Problem // from the last pass over the homes
}

type parsedFile[T certFile | keyFile | profile] struct {
	content []byte
	value   T
	err     error
}

// read reads and parses a file. It records an error as a Problem, unless the file is just missing.
func (f *parseCache[T]) read(path string) (T, error) {
	content, err := readText(path, maxFileSize)
	p, known := f.last[path]
	if err != nil {
		p = parsedFile[T]{err: err}
	} else {
		if !known || !bytes.Equal(p.content, content) {
			p.content = content
			p.value, p.err = f.parse(content)
			f.changes++
		}
		if f.next == nil {
			f.next = make(map[string]parsedFile[T], len(f.last))
		}
		f.next[path] = p
	}
	if isBroken(p.err) {
		f.problems = append(f.problems, Problem{path, p.err})
	}
	return p.value, p.err
}

func isBroken(err error) bool { return err != nil && !errors.Is(err, fs.ErrNotExist) }

// endPass ends a pass over the homes. It forgets the files that were not read, and returns how many
// were new or changed.
func (f *parseCache[T]) endPass() (changes uint64) {
	f.last, f.next = f.next, nil
	changes, f.changes = f.changes, 0
	return changes
}

// readText returns a regular file as UTF-8, whichever byte-order mark it has.
func readText(path string, limit int64) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // O_NONBLOCK keeps a FIFO from blocking the open.
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > limit {
		return nil, errors.New("not a small regular file")
	}
	content := make([]byte, info.Size())
	if _, err := io.ReadFull(f, content); err != nil {
		return nil, err
	}
	if len(content) > 0 && content[0] >= 0xef {
		content, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), content)
	}
	return content, err
}

// dirNames returns the sorted names in a folder, or none if it cannot be read.
func dirNames(dir string) []string {
	entries, _ := os.ReadDir(dir)
	list := make([]string, len(entries))
	for i, e := range entries {
		list[i] = e.Name()
	}
	return list
}
