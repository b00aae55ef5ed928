package meta

import (
	"maps"
	"slices"
)

// Credentials are one user's, by the name of their SCRAM mechanism.
type Credentials map[string]Credential

// A Credential is what SCRAM keeps of a password.
type Credential struct {
	Iterations int    `json:"iterations"`
	Salt       []byte `json:"salt"`
	StoredKey  []byte `json:"storedKey"`
	ServerKey  []byte `json:"serverKey"`
}

// Credentials returns those of a user, or nil.
func (c *Cluster) Credentials(user string) Credentials {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.credentials[user]
}

// Users returns the names of those who have credentials, sorted.
func (c *Cluster) Users() []string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Sorted(maps.Keys(c.state.credentials))
}

// SetCredentials replaces a user's credentials; a user with none is deleted.
func (e *Edit) SetCredentials(user string, credentials Credentials) {
	if key := credentialPrefix + user; len(credentials) == 0 {
		e.delete(key)
	} else {
		e.put(key, credentials)
	}
}

// UserCount returns how many have credentials.
func (c *Cluster) UserCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.state.credentials)
}
