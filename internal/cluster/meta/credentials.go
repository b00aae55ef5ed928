package meta

import (
	"maps"
	"slices"
)

// Credentials are one user's stored credentials, by SCRAM mechanism.
type Credentials map[string]Credential

// A Credential is what SCRAM keeps of a password.
type Credential struct {
	Iterations int    `json:"iterations"`
	Salt       []byte `json:"salt"`
	StoredKey  []byte `json:"storedKey"`
	ServerKey  []byte `json:"serverKey"`
}

// Credentials returns a user's credentials, or nil.
func (c *Cluster) Credentials(user string) Credentials {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.credentials[user]
}

// Users returns the sorted names of the users who have credentials.
func (c *Cluster) Users() []string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Sorted(maps.Keys(c.state.credentials))
}

// SetCredentials replaces a user's credentials; a user with none is deleted.
func (e *Edit) SetCredentials(user string, credentials Credentials) {
	e.putOrDelete(credentialPrefix+user, credentials, len(credentials))
}

// UserCount returns the number of users who have credentials.
func (c *Cluster) UserCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.state.credentials)
}
