package sshagent

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/clock"
	"hwagent/internal/text"
)

const maxAddedKeys = 1024

// A keyring holds the software keys that clients have added.
type keyring struct {
	mu   sync.Mutex
	keys []*addedKey
}

type addedKey struct {
	blob     []byte // the certificate if the key came with one, or else the public key
	comment  string
	signer   ssh.Signer
	confirm  bool
	addedAt  time.Time
	lifetime time.Duration // 0 for no limit
}

func (k *addedKey) name() string { return text.Clean(k.comment) }

func (k *addedKey) expired() bool { return k.lifetime > 0 && clock.Since(k.addedAt) >= k.lifetime }

// add stores a key. If the key is already present, the new entry and its constraints replace the old one.
func (r *keyring) add(key *addedKey) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := r.index(key.blob); i >= 0 {
		r.keys[i] = key
	} else if len(r.keys) < maxAddedKeys {
		r.keys = append(r.keys, key)
	} else {
		return fmt.Errorf("the agent holds %d keys already", maxAddedKeys)
	}
	if key.lifetime > 0 {
		time.AfterFunc(key.lifetime, func() { r.list() }) // Listing drops expired keys.
	}
	return nil
}

// index drops the expired keys, and returns the position of blob or -1. r.mu must be held.
func (r *keyring) index(blob []byte) int {
	r.keys = slices.DeleteFunc(r.keys, (*addedKey).expired)
	return slices.IndexFunc(r.keys, func(k *addedKey) bool { return bytes.Equal(k.blob, blob) })
}

func (r *keyring) find(blob []byte) (*addedKey, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := r.index(blob); i >= 0 {
		return r.keys[i], true
	}
	return nil, false
}

func (r *keyring) list() (keys []listEntry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = slices.DeleteFunc(r.keys, (*addedKey).expired)
	for _, k := range r.keys {
		keys = append(keys, listEntry{blob: k.blob, comment: k.comment})
	}
	return keys
}

func (r *keyring) remove(blob []byte) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := r.index(blob)
	if i >= 0 {
		r.keys = slices.Delete(r.keys, i, i+1)
	}
	return i >= 0
}

func (r *keyring) removeAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = nil
}

// parseAdd parses an add message. x/crypto does not export its parser, so the message is fed to its server.
func parseAdd(message []byte) (*addedKey, error) {
	frame := wire.AppendString(nil, message)
	defer clear(frame)
	var parsed addRecorder
	_ = agent.ServeAgent(&parsed, struct { // This always ends with io.EOF.
		io.Reader
		io.Writer
	}{bytes.NewReader(frame), io.Discard})

	key := parsed.key
	switch {
	case key == nil:
		return nil, errors.New("it is malformed, or its type or a constraint is not supported\nuse --upstream for sk- keys")
	case len(key.ConstraintExtensions) > 0:
		return nil, fmt.Errorf("hwagent does not enforce the constraint %q\nuse --upstream with an agent that does",
			text.Clean(key.ConstraintExtensions[0].ExtensionName))
	}
	signer, err := ssh.NewSignerFromKey(key.PrivateKey)
	if err != nil {
		return nil, err
	}
	public := signer.PublicKey()
	if key.Certificate != nil {
		if !bytes.Equal(key.Certificate.Key.Marshal(), public.Marshal()) {
			return nil, errors.New("the certificate is for another key")
		}
		public = key.Certificate
	}
	return &addedKey{
		blob: public.Marshal(), comment: key.Comment, signer: signer, confirm: key.ConfirmBeforeUse,
		addedAt: time.Now(), lifetime: time.Duration(key.LifetimeSecs) * time.Second,
	}, nil
}

// An addRecorder is an agent that records the key of an add message. It must get no other message.
type addRecorder struct {
	agent.Agent
	key *agent.AddedKey
}

func (a *addRecorder) Add(key agent.AddedKey) error {
	a.key = &key
	return nil
}

// AddedKeyStatus describes a key that is kept in memory. Its text is safe to show.
type AddedKeyStatus struct {
	Type        string `json:"type"`
	Fingerprint string `json:"fingerprint"`
	Comment     string `json:"comment"`
	Confirm     bool   `json:"confirm"`
	SecondsLeft int64  `json:"seconds_left,omitempty"` // if it has a lifetime
}

// AddedKeys describes the keys that are kept in memory. It returns none while the agent is locked.
func (s *Server) AddedKeys() []AddedKeyStatus {
	all := []AddedKeyStatus{}
	for _, entry := range s.added.list() {
		if k, ok := s.added.find(entry.blob); ok && !s.locked() {
			kind, _, _ := wire.CutString(k.blob)
			left := max(0, k.lifetime-clock.Since(k.addedAt))
			all = append(all, AddedKeyStatus{
				Type:        text.Clean(string(kind)),
				Fingerprint: fingerprint(k.blob),
				Comment:     k.name(),
				Confirm:     k.confirm,
				SecondsLeft: int64(math.Ceil(left.Seconds())),
			})
		}
	}
	return all
}
