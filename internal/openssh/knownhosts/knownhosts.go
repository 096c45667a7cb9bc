// Package knownhosts finds the lines for a key or a name in known_hosts files. Such a file can be megabytes
// long, so the results for a key are cached until the file changes.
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
	maxLine   = 1 << 20
	maxCached = 1024
)

// An Entry is a line of a known_hosts file.
type Entry struct {
	Marker string // This is a marker without its @, such as "cert-authority", or "".
	Hosts  []string
	Type   string // This is the key's type.
	Key    string // This is the key in base64.
	Line   int
}

type cacheKey struct{ path, version, key string }

var (
	mu    sync.Mutex
	cache map[cacheKey][]Entry
)

// version returns a string that changes whenever the file does. It is "" for a file so new that it could change
// again without getting a new modification time.
func version(info os.FileInfo) string {
	if time.Since(info.ModTime()).Abs() < 2*time.Second {
		return ""
	}
	return fmt.Sprint(info.Size(), " ", info.ModTime().UnixNano())
}

// Find returns a file's entries for key, or none if the file cannot be read. The caller must not modify the
// result, because it is cached.
func Find(path string, key ssh.PublicKey) []Entry {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	k := cacheKey{path, version(info), string(key.Marshal())}
	mu.Lock()
	defer mu.Unlock()
	if entries, ok := cache[k]; ok {
		return entries
	}
	entries := findInFile(path, key)
	if cache == nil || len(cache) >= maxCached {
		cache = make(map[cacheKey][]Entry)
	}
	if k.version != "" {
		cache[k] = entries
	}
	return entries
}

func findInFile(path string, key ssh.PublicKey) (entries []Entry) {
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
	e := Entry{Line: number}
	fields := strings.Fields(string(line))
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
// Its patterns are PROXY,CLUSTER,*.CLUSTER, but older releases of tsh left out the leading ones.
func (e Entry) IsOfCluster(proxy, cluster string) bool {
	patterns := []string{proxy, cluster, "*." + cluster}
	return e.Marker == "cert-authority" && slices.Equal(e.Hosts, patterns[max(0, len(patterns)-len(e.Hosts)):])
}
