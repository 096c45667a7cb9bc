package certs

import (
	"bytes"
	"errors"
	"io"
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
}

type parsed[T certFile | keyFile | profile] struct {
	content []byte
	value   T
	ok      bool
}

func (f *files[T]) read(path string) (T, bool) {
	content, err := readText(path, maxFileSize)
	if err != nil {
		var none T
		return none, false
	}
	p, known := f.last[path]
	if !known || !bytes.Equal(p.content, content) {
		value, err := f.parse(content)
		p = parsed[T]{content, value, err == nil}
		f.changes++
	}
	if f.next == nil {
		f.next = make(map[string]parsed[T], len(f.last))
	}
	f.next[path] = p
	return p.value, p.ok
}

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
