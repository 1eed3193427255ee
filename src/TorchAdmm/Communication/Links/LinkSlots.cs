namespace TorchAdmm;

/// <summary>Lends a rule's links to neighbours that come and go. A closed link serves any neighbour, so memory seldom grows.</summary>
internal sealed class LinkSlots(ILinkState rule, int count)
{
    private readonly List<bool> _isTaken = [.. new bool[count]];

    public int Count => _isTaken.Count;

    public int Take()
    {
        int slot = _isTaken.IndexOf(false);
        if (slot < 0)
        {
            slot = _isTaken.Count;
            rule.AddLink();
            _isTaken.Add(false);
        }

        _isTaken[slot] = true;
        return slot;
    }

    public void Return(int slot)
    {
        _isTaken[slot] = false;
        rule.Close(slot);
    }

    /// <summary>Makes the rule agree that the links which nobody has are closed.</summary>
    public void CloseSpare()
    {
        for (int slot = 0; slot < _isTaken.Count; slot++)
        {
            if (!_isTaken[slot])
                rule.Close(slot);
        }
    }
}
