using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Sparse messages that have yet to be added to a rule's vectors. In a large model each entry would miss the cache, so they wait for
/// the next pass that brings those vectors in anyway. They keep their order, so when they are added changes no bit.
/// Whoever reads or writes one of the vectors must first call <see cref="AddUpTo"/> or <see cref="AddAll"/>.
/// </summary>
/// <param name="capacity">The most messages that wait.</param>
internal sealed unsafe class Backlog<T, TState>(int capacity)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    private readonly Item[] _items = [.. Enumerable.Range(0, Math.Max(1, capacity)).Select(_ => new Item())];
    private int _count;

    /// <summary>Keeps a copy of the codec's current message.</summary>
    public void Hold(SparseCodec<T> codec, Targets targets)
    {
        if (_count == _items.Length)
            AddAll();
        var item = _items[_count++];
        codec.CopyTo(item.Entries);
        (item.Targets, item.Next) = (targets, 0);
    }

    public void AddAll()
    {
        AddUpTo(int.MaxValue);
        _count = 0;
    }

    /// <summary>Adds the entries before an index.</summary>
    [MethodImpl(Kernel.Hot)]
    public void AddUpTo(int end)
    {
        for (int i = 0; i < _count; i++)
            Add(_items[i], end);
    }

    [MethodImpl(Kernel.Hot)]
    private static void Add(Item item, int end)
    {
        const int Ahead = 32;
        var indices = item.Entries.Indices;
        var values = item.Entries.Values;
        var to = item.Targets;
        int next = item.Next;
        for (; next < indices.Length && indices[next] < end; next++)
        {
            int at = indices[next];
            Simd.Prefetch(to.Dual + indices[Math.Min(next + Ahead, indices.Length - 1)]);
            to.Residual[at] = Stored.Round<T, TState>(Stored.Load<T, TState>(to.Residual[at]) + to.OfResidual * values[next]);
            to.Dual[at] = Stored.Round<T, TState>(Stored.Load<T, TState>(to.Dual[at]) + to.OfDual * values[next]);
            if (to.Pending is not null)
                to.Pending[at] += to.OfPending * values[next];
        }

        item.Next = next;
    }

    /// <summary>The vectors that gain a multiple of a message. The last may be null.</summary>
    internal struct Targets
    {
        public TState* Residual,
            Dual;
        public T* Pending;
        public T OfResidual,
            OfDual,
            OfPending;
    }

    private sealed class Item
    {
        public SparseEntries<T> Entries { get; } = new();

        public Targets Targets { get; set; }

        public int Next { get; set; }
    }
}
