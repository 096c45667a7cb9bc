package certs

import (
	"time"

	"golang.org/x/crypto/ssh"
)

type Login struct {
	Home, Proxy, User, Cluster string
	Current                    bool
	Superseded                 bool
	ProxyAddr                  string
	KeyPolicy                  string
	Path                       string
	Certificate                *ssh.Certificate
	Blob                       []byte
	KeyBlob                    []byte
	Hardware                   *Hardware
	PINCacheTTL                *time.Duration
}
type Hardware struct {
	Serial uint32
	Slot   uint8
}

func (l *Login) In(serial uint32, slot uint8) bool { panic(0) }
func (l *Login) Expires() time.Time                { panic(0) }
func (l *Login) Expired() bool                     { panic(0) }
func DefaultHomes() []string                       { panic(0) }

type Store struct {
	_ []byte
}

func NewStore(homes ...string) *Store                     { panic(0) }
func (s *Store) Logins() (logins []Login, version uint64) { panic(0) }
func (s *Store) Problems() []Problem                      { panic(0) }

type Problem struct {
	Path string
	Err  error
}
type Cluster struct {
	Home, Proxy, Name string
	Root              string
	Logins            []Login
}

func Clusters(logins []Login) (clusters []Cluster)               { panic(0) }
func ClustersOf(hostKey ssh.PublicKey, logins []Login) []Cluster { panic(0) }
