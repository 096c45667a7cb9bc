// Package knownhosts finds the lines for a key in known_hosts files. Such a file can
// have megabytes, so what was found is kept for as long as the file stays the same.
package knownhosts

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxLine       = 1 << 20
	maxRemembered = 1024
)

// An Entry is a line with the key that was asked for.
type Entry struct {
	Marker string // such as "cert-authority", or ""
	Hosts  []string
}

type question struct{ path, stamp, key string }

var (
	mu      sync.Mutex
	answers map[question][]Entry
)

// Stamp returns what changes whenever a file does. It is "" for a file so new that it could
// change again within the tick of its clock.
func Stamp(info os.FileInfo) string {
	if time.Since(info.ModTime()).Abs() < 2*time.Second {
		return ""
	}
	return fmt.Sprint(info.Size(), " ", info.ModTime().UnixNano())
}

// Find returns the entries for key, which must not be changed. A file that cannot be read has none.
func Find(path string, key ssh.PublicKey) []Entry {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	q := question{path, Stamp(info), string(key.Marshal())}
	mu.Lock()
	defer mu.Unlock()
	if entries, ok := answers[q]; ok {
		return entries
	}
	entries := search(path, key)
	if answers == nil || len(answers) >= maxRemembered {
		answers = make(map[question][]Entry)
	}
	if q.stamp != "" {
		answers[q] = entries
	}
	return entries
}

func search(path string, key ssh.PublicKey) (entries []Entry) {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	encoded := []byte(base64.StdEncoding.EncodeToString(key.Marshal()))
	lines := bufio.NewScanner(transform.NewReader(file, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		if !bytes.Contains(lines.Bytes(), encoded) {
			continue
		}
		if entry, ok := parse(bytes.Fields(lines.Bytes()), encoded); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// parse takes the fields of: [@MARKER] HOSTS TYPE KEY [COMMENT...]
func parse(fields [][]byte, encoded []byte) (e Entry, ok bool) {
	if marker, isMarked := bytes.CutPrefix(fields[0], []byte("@")); isMarked {
		e.Marker, fields = string(marker), fields[1:]
	}
	if len(fields) < 3 || fields[0][0] == '#' || !bytes.Equal(fields[2], encoded) {
		return Entry{}, false
	}
	for host := range bytes.SplitSeq(fields[0], []byte(",")) {
		e.Hosts = append(e.Hosts, string(host))
	}
	return e, true
}
