// Package knownhosts finds the lines for a key or a name in known_hosts files. Such a file can
// have megabytes, so what was found for a key is kept for as long as the file stays the same.
package knownhosts

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"os"
	"slices"
	"strings"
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

// An Entry is a line of such a file.
type Entry struct {
	Marker string // such as "cert-authority", or ""
	Hosts  []string
	Type   string // of the key
	Key    string // in base64
	Line   int
}

type question struct{ path, stamp, key string }

var (
	mu      sync.Mutex
	answers map[question][]Entry
)

// stamp returns what changes whenever a file does. It is "" for a file so new that it could
// change again within the tick of its clock.
func stamp(info os.FileInfo) string {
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
	q := question{path, stamp(info), string(key.Marshal())}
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
	encoded := []byte(base64.StdEncoding.EncodeToString(key.Marshal()))
	eachLine(path, func(number int, line []byte) {
		if !bytes.Contains(line, encoded) {
			return
		}
		if entry, ok := parse(number, line); ok && entry.Key == string(encoded) {
			entries = append(entries, entry)
		}
	})
	return entries
}

func eachLine(path string, visit func(number int, line []byte)) {
	file, err := os.Open(path)
	if err != nil {
		return
	}
	defer file.Close()
	lines := bufio.NewScanner(transform.NewReader(file, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, maxLine)
	for number := 1; lines.Scan(); number++ {
		visit(number, lines.Bytes())
	}
}

// Parse reads a line of the form: [@MARKER] HOSTS TYPE KEY [COMMENT...]
func Parse(line string) (Entry, bool) { return parse(0, []byte(line)) }

func parse(number int, line []byte) (Entry, bool) {
	e, fields := Entry{Line: number}, strings.Fields(string(line))
	if len(fields) > 0 && fields[0][0] == '@' {
		e.Marker, fields = fields[0][1:], fields[1:]
	}
	if len(fields) < 3 || fields[0][0] == '#' {
		return Entry{}, false
	}
	e.Hosts = strings.Split(fields[0], ",")
	e.Type, e.Key = fields[1], fields[2]
	return e, true
}

// IsOfCluster reports whether tsh has written the entry for a cluster behind a proxy.
// Its patterns are PROXY,CLUSTER,*.CLUSTER, and an old tsh left the first ones out.
func (e Entry) IsOfCluster(proxy, cluster string) bool {
	patterns := []string{proxy, cluster, "*." + cluster}
	return e.Marker == "cert-authority" && slices.Equal(e.Hosts, patterns[max(0, len(patterns)-len(e.Hosts)):])
}
