using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>The rows of a view at the given ascending positions.</summary>
internal sealed class RowSubsetView(IDataView source, int[] rows) : IDataView
{
    public bool CanShuffle => false;

    public DataViewSchema Schema => source.Schema;

    public long? GetRowCount() => rows.Length;

    public DataViewRowCursor GetRowCursor(IEnumerable<DataViewSchema.Column> columnsNeeded, Random? rand = null) =>
        new Cursor(source.GetRowCursor(columnsNeeded), rows);

    public DataViewRowCursor[] GetRowCursorSet(IEnumerable<DataViewSchema.Column> columnsNeeded, int n, Random? rand = null) =>
        [GetRowCursor(columnsNeeded)];

    private sealed class Cursor(DataViewRowCursor inner, int[] rows) : DataViewRowCursor
    {
        private int _next;

        public override long Position => _next <= rows.Length ? _next - 1 : -1;

        public override long Batch => 0;

        public override DataViewSchema Schema => inner.Schema;

        public override ValueGetter<TValue> GetGetter<TValue>(DataViewSchema.Column column) => inner.GetGetter<TValue>(column);

        public override ValueGetter<DataViewRowId> GetIdGetter() => inner.GetIdGetter();

        public override bool IsColumnActive(DataViewSchema.Column column) => inner.IsColumnActive(column);

        public override bool MoveNext()
        {
            bool found = _next < rows.Length;
            while (found && inner.Position < rows[_next])
                found = inner.MoveNext();
            _next = found ? _next + 1 : rows.Length + 1;
            return found;
        }

        protected override void Dispose(bool disposing)
        {
            if (disposing)
                inner.Dispose();
            base.Dispose(disposing);
        }
    }
}
