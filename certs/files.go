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

// files remembers what each file parsed to. Files are read every time: tsh
// overwrites them in place, and a renewed certificate can have the same size and,
// within a clock tick, the same time stamp as the old one.
type files[T certFile | keyFile | profile] struct {
	parse      func([]byte) (T, error)
	last, next map[string]parsed[T]
	changes    uint64
	problems   []Problem // of the last pass
}

type parsed[T certFile | keyFile | profile] struct {
	content []byte
	value   T
	err     error
}

// read returns what could be made of a file. One that is missing is no problem.
func (f *files[T]) read(path string) (T, error) {
	content, err := readText(path, maxFileSize)
	p, known := f.last[path]
	if err != nil {
		p = parsed[T]{err: err}
	} else {
		if !known || !bytes.Equal(p.content, content) {
			p.content = content
			p.value, p.err = f.parse(content)
			f.changes++
		}
		if f.next == nil {
			f.next = make(map[string]parsed[T], len(f.last))
		}
		f.next[path] = p
	}
	if broken(p.err) {
		f.problems = append(f.problems, Problem{path, p.err})
	}
	return p.value, p.err
}

func broken(err error) bool { return err != nil && !errors.Is(err, fs.ErrNotExist) }

// sweep ends a pass. It forgets the files that were not read, and returns how
// many were new or changed.
func (f *files[T]) sweep() (changes uint64) {
	f.last, f.next = f.next, nil
	changes, f.changes = f.changes, 0
	return changes
}

// readText returns a regular file as UTF-8, whichever byte-order mark it has.
func readText(path string, limit int64) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO must not block us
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

// names returns a folder's entries in order, or none if it cannot be read.
func names(dir string) []string {
	entries, _ := os.ReadDir(dir)
	list := make([]string, len(entries))
	for i, e := range entries {
		list[i] = e.Name()
	}
	return list
}
