namespace TorchAdmm;

/// <summary>Which rows make up each round's batch. It depends on the round alone, so a checkpoint need not store a position.</summary>
internal sealed class RowSampler(int rows, int size, int seed)
{
    private int[] _order = [];
    private long _pass = -1;

    public int Size => Math.Min(size, rows);

    public bool IsWhole => size >= rows;

    public long[] RowsOf(int round)
    {
        long[] batch = new long[Size];
        for (int i = 0; i < batch.Length; i++)
        {
            var (pass, place) = Math.DivRem((long)round * Size + i, rows);
            if (!IsWhole && pass != _pass)
            {
                _pass = pass;
                _order = RandomStream.For(seed, Purpose.Batches, pass).Permutation(rows);
            }

            batch[i] = IsWhole ? place : _order[place];
        }

        return batch;
    }
}
